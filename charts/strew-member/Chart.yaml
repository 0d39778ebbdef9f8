apiVersion: v2
name: strew-member
description: A service account with which the Strew operator of another cluster runs storage in one namespace of this one
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.33.0-0"
annotations:
  artifacthub.io/license: Apache-2.0
