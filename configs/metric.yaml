# Learn depth in metres from reference poses in metres, with no depth labels. Triangulation teaches
# the depth, and the pose loss through the layer a confidence and the consistency that poses need.
#   simsync-train fit --config configs/metric.yaml --data.train '[DRIVE, ...]' --data.val '[DRIVE]'
model:
  depth: timm:resnet18.a1_in1k
  resolution: 160
  position: true  # for a camera on a vehicle; false for one in the hand
  confidence: true
  freeze_encoder: true
  metric: true
  scale: fixed  # Driving forward looks like a change of scale.
  triangulation_weight: 1.0
  pose_weight: 0.3
  rotation_weight: 5.0
  learning_rate: 0.004
  feature_dropout: 0.5
data:
  clip_length: 5
  frame_steps: [1, 2]
  mirror: true
  batch_size: 1
trainer:
  default_root_dir: runs/metric
  max_steps: 800
  val_check_interval: 100
  check_val_every_n_epoch: null
