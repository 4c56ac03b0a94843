# One run on CPU pods that exist only for it. Needs KubeRay 1.6 or later. Set the image and the tracking server, then:
#   kubectl create configmap scapi-problem --from-file=problem.yaml=fund.yaml
#   kubectl apply -f cluster/rayjob.yaml
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: scapi
spec:
  entrypoint: scapi run /problem/problem.yaml --out /home/ray/run
  # The pods and their files go ten minutes after the run. What stays is in MLflow.
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 600
  rayClusterSpec:
    rayVersion: "2.61.0" # as in the image
    authOptions:
      mode: token
    headGroupSpec:
      rayStartParams:
        num-cpus: "0" # its cores are for the driver's fits
      template:
        spec:
          containers:
            - name: head
              image: &image registry.example.com/scapi:latest # built from cluster/Dockerfile
              env:
                - name: MLFLOW_TRACKING_URI
                  value: http://mlflow:5000
              resources:
                limits: { cpu: "4", memory: 16Gi }
              volumeMounts:
                - { name: problem, mountPath: /problem, readOnly: true }
          volumes:
            - name: problem
              configMap: { name: scapi-problem }
    workerGroupSpecs:
      - groupName: workers
        replicas: 4
        minReplicas: 4
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: *image
                resources:
                  limits: { cpu: "8", memory: 8Gi }
