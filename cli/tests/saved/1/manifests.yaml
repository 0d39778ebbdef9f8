---
apiVersion: strew.dev/v1alpha1
kind: StorageCluster
metadata:
  labels: {}
  name: paris
spec:
  clientNetworks: []
  handlers:
    replicas: 1
  links: []
  nodePools:
  - capacity: 1Gi
    labels: {}
    name: disk
    replicas: 2
    sections: 0
---
apiVersion: strew.dev/v1alpha1
kind: StorageCluster
metadata:
  labels: {}
  name: berlin
spec:
  clientNetworks: []
  handlers:
    replicas: 1
  links: []
  nodePools:
  - capacity: 1Gi
    labels: {}
    name: disk
    replicas: 2
    sections: 0
---
apiVersion: strew.dev/v1alpha1
kind: StorageCluster
metadata:
  labels: {}
  name: madrid
spec:
  clientNetworks: []
  handlers:
    replicas: 1
  links: []
  nodePools:
  - capacity: 1Gi
    labels: {}
    name: disk
    replicas: 2
    sections: 0
---
apiVersion: strew.dev/v1alpha1
kind: UploadPolicy
metadata:
  labels: {}
  name: default
spec:
  clusterSelector: {}
  code:
    reedSolomon:
      data: 2
      parity: 1
  forwarding: Auto
  nodeSelector: {}
  prefer: []
  segmentSize: 64Mi
  smallObjectLimit: 128Ki
  spread: Node
  whenDegraded: Write
---
apiVersion: strew.dev/v1alpha1
kind: UploadPolicy
metadata:
  labels: {}
  name: layered
spec:
  clusterSelector: {}
  code:
    layered:
      acrossClusters:
        data: 2
        parity: 1
      withinCluster:
        data: 2
        parity: 0
  forwarding: Auto
  nodeSelector: {}
  prefer: []
  segmentSize: 64Mi
  smallObjectLimit: 128Ki
  spread: Node
  whenDegraded: Write
