# One run on GPU pods that exist only for it. Needs KubeRay 1.6 or later. Set the image and the tracking server, then:
#   kubectl create configmap scapi-problem --from-file=problem.yaml=fund.yaml
#   kubectl apply -f cluster/rayjob-gpu.yaml
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: scapi-gpu
spec:
  entrypoint: scapi run /problem/problem.yaml --out /home/ray/run --set solver.device=cuda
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
              image: &image registry.example.com/scapi:gpu # built from cluster/Dockerfile with TORCH=cuda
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
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: *image
                resources:
                  limits: { cpu: "4", memory: 16Gi, nvidia.com/gpu: "1" }
            tolerations:
              - { key: nvidia.com/gpu, operator: Exists, effect: NoSchedule }
