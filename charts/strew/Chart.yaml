apiVersion: v2
name: strew
description: The operator of Strew, an S3-compatible object store spread over several Kubernetes clusters
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.33.0-0"
keywords: [s3, object-storage, erasure-coding, multi-cluster]
annotations:
  artifacthub.io/license: Apache-2.0
