# For three-clusters.yaml: a bucket that stays in paris and berlin, and survives the loss of either and one more node.
# Each holds three pieces where two rebuild the object, so the link carries the object (1.0x) and not the pieces (1.5x).
apiVersion: strew.dev/v1alpha1
kind: UploadPolicy
metadata: {name: north}
spec:
  code:
    reedSolomon: {data: 2, parity: 4}
  clusterSelector:
    matchLabels: {region: north}
---
apiVersion: strew.dev/v1alpha1
kind: Bucket
metadata: {name: archive}
spec: {policy: north}
