# Poses and reprojection on every GPU, with the encoder trained too. For several machines, add
# --trainer.num_nodes and start it with torchrun or srun.
#   simsync-train fit --config configs/multi_gpu.yaml --data.train '[RECORDING, ...]'
model:
  depth: runs/depth/version_0/checkpoints/last.ckpt  # from depth.yaml; or hf:ID
  freeze_encoder: false
  pose_weight: 1.0
  reprojection_weight: 1.0
  anchor_weight: 3.0
  learning_rate: 0.001
  encoder_learning_rate: 0.00001
data:
  clip_length: 5
  frame_steps: [4, 2]
  mirror: true
  batch_size: 8
  num_workers: 4
trainer:
  default_root_dir: runs/multi_gpu
  accelerator: gpu
  devices: auto
  # transformers' depth models hold weights that no prediction uses. With timm, ddp is enough.
  strategy: ddp_find_unused_parameters_true
  precision: bf16-mixed  # for the network: the solve stays in float64
  max_steps: 2000
