# kubectl apply -f jobs/rayservice.yaml serves a saved model: see docs/kuberay.md.
apiVersion: ray.io/v1
kind: RayService
metadata:
  name: raykern
spec:
  serveConfigV2: |
    # KubeRay probes each pod's proxy, and Serve keeps a proxy only where there is a replica.
    proxy_location: EveryNode
    http_options:
      host: 0.0.0.0  # for which the secret must hold RAYKERN_API_KEY
      port: 8000
    applications:
      - name: raykern
        import_path: raykern.serving:build
        route_prefix: /
        args:
          model: s3://bucket/model
          name: model
          n_workers: 8  # the CPUs of the worker pods
          min_replicas: 3  # the pods, with the head
          max_replicas: 3
        deployments:
          - name: replica
            max_replicas_per_node: 1
            max_surge_percent: 0  # no pod has room for a second one. Omit this before Ray 2.60
            # These take the place of the builder's, which keep every replica on the head.
            ray_actor_options:
              num_cpus: 0
              runtime_env:
                env_vars:
                  OMP_NUM_THREADS: "1"
                  OPENBLAS_NUM_THREADS: "1"
                  RAY_SERVE_RUN_USER_CODE_IN_SEPARATE_THREAD: "0"
  rayClusterConfig:
    rayVersion: 2.61.0
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"
      template:
        spec:
          containers:
            - name: ray
              image: example.com/raykern:latest
              envFrom:
                - secretRef: {name: raykern}
              ports:
                - {name: gcs-server, containerPort: 6379}
                - {name: dashboard, containerPort: 8265}
                - {name: serve, containerPort: 8000}
              resources:
                limits: {cpu: "2", memory: 8Gi}
    workerGroupSpecs:
      - groupName: cpu
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
        rayStartParams: {}
        template:
          spec:
            terminationGracePeriodSeconds: 45
            containers:
              - name: ray
                image: example.com/raykern:latest
                envFrom:
                  - secretRef: {name: raykern}
                ports:
                  - {name: serve, containerPort: 8000}
                resources:
                  limits: {cpu: "4", memory: 16Gi}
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
