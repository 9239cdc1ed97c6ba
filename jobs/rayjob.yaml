# kubectl apply -f jobs/rayjob.yaml fits a model on a cluster of its own: see docs/kuberay.md.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: raykern-fit
spec:
  entrypoint: >-
    python /home/ray/jobs/fit.py s3://bucket/train --target y --n-workers 64
    --checkpoint s3://bucket/work --out s3://bucket/model
  backoffLimit: 2  # a further try goes on from the checkpoint
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 300
  rayClusterSpec:
    rayVersion: 2.61.0
    enableInTreeAutoscaling: true
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"  # the head runs the driver and the coordinator, and holds no cluster
      template:
        spec:
          containers:
            - name: ray
              image: example.com/raykern:latest
              envFrom:
                - secretRef: {name: raykern}
              resources:
                limits: {cpu: "4", memory: 16Gi}
    workerGroupSpecs:
      - groupName: cpu
        replicas: 0
        minReplicas: 0
        maxReplicas: 8
        rayStartParams: {}
        template:
          spec:
            terminationGracePeriodSeconds: 45
            containers:
              - name: ray
                image: example.com/raykern:latest
                envFrom:
                  - secretRef: {name: raykern}
                resources:
                  limits: {cpu: "8", memory: 32Gi}
                lifecycle:
                  # Tell Ray of an eviction, and wait, so that the pod's work moves before it goes.
                  preStop:
                    exec:
                      command:
                        - bash
                        - -lc
                        - >-
                          ray drain-node --reason DRAIN_NODE_REASON_PREEMPTION --reason-message evicted
                          --deadline-remaining-seconds 30; sleep 30
