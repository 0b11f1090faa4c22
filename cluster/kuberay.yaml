# A Ray cluster on Kubernetes, for KubeRay 1.6 or later. It has not run on a cluster. See docs/clusters.md.
#
# Fill in the image and the storage class, then:  kubectl apply -f cluster/kuberay.yaml
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: lfgibbs-stores
spec:
  # Every pod writes to the same store.
  accessModes: [ReadWriteMany]
  storageClassName: your-shared-storage-class
  resources:
    requests:
      storage: 100Gi
---
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: lfgibbs
spec:
  # This must be the version of Ray in the image.
  rayVersion: "2.61.0"
  authOptions:
    mode: token
  headGroupSpec:
    rayStartParams:
      disable-usage-stats: "true"
    template: &pod
      spec:
        containers:
          - name: ray
            image: your-image
            env:
              # Idle workers stay for ten minutes, so that the next round need not wait for their imports.
              - name: RAY_idle_worker_killing_time_threshold_ms
                value: "600000"
            # Ray takes its number of CPUs from the limit.
            resources:
              requests: {cpu: "8", memory: 16Gi}
              limits: {cpu: "8", memory: 16Gi}
            volumeMounts:
              - {name: stores, mountPath: /shared}
        volumes:
          - name: stores
            persistentVolumeClaim:
              claimName: lfgibbs-stores
  workerGroupSpecs:
    - groupName: workers
      replicas: 4
      minReplicas: 0
      maxReplicas: 64
      rayStartParams:
        disable-usage-stats: "true"
      template: *pod
