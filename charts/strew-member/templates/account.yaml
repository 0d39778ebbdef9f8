apiVersion: v1
kind: ServiceAccount
metadata: {name: strew-member, namespace: {{ .Release.Namespace | quote }} }
automountServiceAccountToken: false
---
# Kubernetes fills this with a token that lasts until the Secret is deleted.
apiVersion: v1
kind: Secret
type: kubernetes.io/service-account-token
metadata:
  name: strew-member-token
  namespace: {{ .Release.Namespace | quote }}
  annotations: {kubernetes.io/service-account.name: strew-member}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: strew-member, namespace: {{ .Release.Namespace | quote }} }
rules:
  - apiGroups: [""]
    resources: [configmaps, persistentvolumeclaims, secrets, services]
    verbs: [list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, delete]
  - apiGroups: [apps]
    resources: [deployments, statefulsets]
    verbs: [list, watch, create, patch, delete]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [list, watch, create, patch, delete]
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    verbs: [list, watch, create, patch, delete]
  - apiGroups: [monitoring.coreos.com]
    resources: [servicemonitors]
    verbs: [list, watch, create, patch, delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: strew-member, namespace: {{ .Release.Namespace | quote }} }
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: strew-member}
subjects:
  - {kind: ServiceAccount, name: strew-member, namespace: {{ .Release.Namespace | quote }} }
