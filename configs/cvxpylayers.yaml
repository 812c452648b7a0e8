# Poses and reprojection, through the cone program. Its cost grows steeply with clip_length.
#   simsync-train fit --config configs/cvxpylayers.yaml --data.train '[RECORDING, ...]'
model:
  depth: runs/depth/version_0/checkpoints/last.ckpt  # from depth.yaml; or hf:ID
  freeze_encoder: true
  pose_weight: 1.0
  reprojection_weight: 1.0
  anchor_weight: 3.0
  learning_rate: 0.001
  solver: cvxpylayers
data:
  clip_length: 5
  frame_steps: [4, 2]
  batch_size: 2
trainer:
  default_root_dir: runs/cvxpylayers
  max_steps: 250
