# vLLM with the watermark. docs/production.md makes the Secrets. Put in your image and model.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: wepa-server
spec:
  replicas: 1
  # Stop a pod before starting the next, which would otherwise wait for its GPU for ever.
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1}
  progressDeadlineSeconds: 2400  # a shutdown, and the longest start that the probe allows
  selector:
    matchLabels: {app: wepa-server}
  template:
    metadata:
      labels: {app: wepa-server}
    spec:
      terminationGracePeriodSeconds: 340  # the pause before the stop, the drain, and some to spare
      automountServiceAccountToken: false
      enableServiceLinks: false  # or Kubernetes would set WEPA_ and VLLM_ variables of its own
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: wepa-server
          image: wepa-server:0.3.0  # as you tagged and pushed it
          args:
            - HuggingFaceTB/SmolLM2-135M-Instruct
            - --enforce-watermark
            - --min-temperature=0.7  # a request at temperature 0 could not be marked
            - --shutdown-timeout=300  # for streams under way; by default vLLM cuts them off
          env:
            - name: VLLM_API_KEY
              valueFrom:
                secretKeyRef: {name: wepa-api-keys, key: server}
          ports:
            - {name: http, containerPort: 8000}
          resources:
            requests: {cpu: 4, memory: 16Gi}
            limits: {nvidia.com/gpu: 1}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          lifecycle:
            preStop:  # so that the Service has stopped sending requests here
              exec: {command: [sleep, "10"]}
          startupProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 10
            failureThreshold: 180
          readinessProbe:
            httpGet: {path: /health, port: http}
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /health, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          volumeMounts:
            # The whole folder: a file that is mounted by subPath is never updated.
            - {name: keys, mountPath: /run/secrets/wepa, readOnly: true}
            - {name: cache, mountPath: /cache}
            - {name: tmp, mountPath: /tmp}
            - {name: shared-memory, mountPath: /dev/shm}
      volumes:
        - name: keys
          secret: {secretName: wepa-keys, defaultMode: 288}  # 0440
        - name: cache
          persistentVolumeClaim: {claimName: wepa-server-cache}
        - {name: tmp, emptyDir: {}}
        - {name: shared-memory, emptyDir: {medium: Memory, sizeLimit: 2Gi}}
---
# The model and the compiled kernels. Replicas on several nodes need ReadWriteMany.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: wepa-server-cache
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 100Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: wepa-server
spec:
  selector: {app: wepa-server}
  ports:
    - {name: http, port: 8000, targetPort: http}
