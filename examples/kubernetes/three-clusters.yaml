# A store over three clusters that survives the loss of any one, on 1.5 bytes of disk for each byte stored.
# The operator runs in paris. docs/clusters.md shows how to make the two kubeconfig Secrets.
apiVersion: strew.dev/v1alpha1
kind: ObjectStore
metadata: {name: strew}
---
apiVersion: strew.dev/v1alpha1
kind: StorageCluster
metadata: {name: paris, labels: {region: north}}
spec:
  nodePools:
    - {name: disk, replicas: 3, capacity: 10Gi}
  s3:
    service: {type: NodePort}
---
apiVersion: strew.dev/v1alpha1
kind: StorageCluster
metadata: {name: berlin, labels: {region: north}}
spec:
  kubeconfigSecretRef: {name: berlin-kubeconfig}
  nodePools:
    - {name: disk, replicas: 3, capacity: 10Gi}
  s3:
    service: {type: NodePort}
---
apiVersion: strew.dev/v1alpha1
kind: StorageCluster
metadata: {name: madrid, labels: {region: south}}
spec:
  kubeconfigSecretRef: {name: madrid-kubeconfig}
  nodePools:
    - {name: disk, replicas: 3, capacity: 10Gi}
  s3:
    service: {type: NodePort}
---
apiVersion: strew.dev/v1alpha1
kind: UploadPolicy
metadata: {name: default}
spec:
  code:
    reedSolomon: {data: 4, parity: 2}
  tolerate: {clusters: 1}
---
apiVersion: strew.dev/v1alpha1
kind: Bucket
metadata: {name: photos}
spec: {policy: default}
