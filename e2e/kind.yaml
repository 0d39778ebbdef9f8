kind: Cluster
apiVersion: kind.x-k8s.io/v1alpha4
kubeadmConfigPatches:
  # Brings a changed Secret or ConfigMap into its pods sooner than the usual minute.
  - |
    kind: KubeletConfiguration
    syncFrequency: 15s
  # On a busy machine these two would lose their leases and restart.
  - |
    kind: ClusterConfiguration
    apiVersion: kubeadm.k8s.io/v1beta4
    controllerManager: {extraArgs: [{name: leader-elect, value: "false"}]}
    scheduler: {extraArgs: [{name: leader-elect, value: "false"}]}
