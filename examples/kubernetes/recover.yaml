# Rebuilds the catalogue from the storage nodes. Use `kubectl create`, with the image that the store runs.
apiVersion: batch/v1
kind: Job
metadata: {generateName: strew-recover-}
spec:
  template:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: recover
          image: localhost/strew:0.1.0
          args: [recover]
          envFrom:
            - secretRef: {name: strew-admin}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
