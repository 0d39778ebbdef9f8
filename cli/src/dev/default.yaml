apiVersion: strew.dev/v1alpha1
kind: StorageCluster
metadata: {name: paris}
spec:
  nodePools: [{name: disk, replicas: 3, capacity: 100Gi}]
---
apiVersion: strew.dev/v1alpha1
kind: StorageCluster
metadata: {name: berlin}
spec:
  nodePools: [{name: disk, replicas: 3, capacity: 100Gi}]
---
apiVersion: strew.dev/v1alpha1
kind: StorageCluster
metadata: {name: madrid}
spec:
  nodePools: [{name: disk, replicas: 3, capacity: 100Gi}]
---
apiVersion: strew.dev/v1alpha1
kind: UploadPolicy
metadata: {name: default}
spec:
  code:
    reedSolomon: {data: 4, parity: 2}
