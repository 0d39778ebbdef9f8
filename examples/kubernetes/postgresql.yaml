# Replaces the ObjectStore of three-clusters.yaml, for a control node in every cluster. First:
#   kubectl -n strew create secret generic strew-database --from-literal=url=postgresql://USER:PASSWORD@HOST/DATABASE
apiVersion: strew.dev/v1alpha1
kind: ObjectStore
metadata: {name: strew}
spec:
  catalogue:
    postgresql:
      urlSecretRef: {name: strew-database}
