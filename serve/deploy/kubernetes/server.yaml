# vLLM with the watermark. docs/production.md makes the two Secrets. Put in your image and model.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: wepa-server
spec:
  replicas: 1
  selector:
    matchLabels: {app: wepa-server}
  template:
    metadata:
      labels: {app: wepa-server}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # or Kubernetes would set WEPA_ and VLLM_ variables of its own
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: wepa-server
          image: wepa-server:0.1.0  # as you tagged and pushed it
          args:
            - HuggingFaceTB/SmolLM2-135M-Instruct
            - --enforce-watermark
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
        - {name: cache, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
        - {name: shared-memory, emptyDir: {medium: Memory, sizeLimit: 2Gi}}
---
apiVersion: v1
kind: Service
metadata:
  name: wepa-server
spec:
  selector: {app: wepa-server}
  ports:
    - {name: http, port: 8000, targetPort: http}
