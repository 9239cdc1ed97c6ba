# serve run jobs/serve.yaml, or serve deploy jobs/serve.yaml. docs/serving.md lists the args.
proxy_location: HeadOnly  # a proxy on every node would keep idle ones from scaling down
http_options:
  host: 127.0.0.1  # another address needs RAYKERN_API_KEY where Serve runs, or `no_auth: true`
  port: 8000
applications:
  - name: raykern
    import_path: raykern.serving:build
    route_prefix: /
    args:
      model: s3://bucket/model  # a path or URI that every node can read
      name: model
      max_replicas: 4
      n_workers: 8  # by default, an autoscaler is asked for one a cluster, up to 256
