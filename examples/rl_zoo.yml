# PPO settings for RL Zoo: pass this file as --conf-file, with --gym-packages anticq_gym.
# The Zoo steps its envs one by one, so these use fewer envs than the reference learners.

anticq/Classical-v0: &belief
  policy: MlpPolicy
  n_timesteps: 300000
  n_envs: 16
  n_steps: 256
  batch_size: 1024
  n_epochs: 4
  gamma: 1.0
  gae_lambda: 0.7
  ent_coef: 0.03
  learning_rate: lin_0.003
anticq/ChangeBlindness-v0: *belief
anticq/Betting-v0: *belief
anticq/Ratings-v0: *belief
anticq/Accommodation-v0: *belief
anticq/TeamAwareness-v0: *belief
anticq/MarketShock-v0: *belief
anticq/Deadline-v0: *belief
anticq/Dread-v0: *belief

anticq/Whisper1-v0: &hard
  <<: *belief
  n_timesteps: 2000000
  ent_coef: 0.01
anticq/Whisper2-v0: *hard
anticq/Whisper3-v0: *hard
anticq/Contrarian1-v0: *hard
anticq/Contrarian2-v0: *hard
anticq/Contrarian3-v0: *hard
anticq/Crowd1-v0: *hard
anticq/Crowd2-v0: *hard
anticq/Nudge1-v0: *hard
anticq/Nudge2-v0: *hard
anticq/Nudge3-v0: *hard
anticq/Streams2-v0: *hard
anticq/Streams4-v0: *hard
anticq/Streams8-v0: *hard
anticq/Streams16-v0: *hard

# The Memory IDs pay flat rewards, whose last one is large, so these scale the rewards in training.
anticq/ClassicalMemory-v1: &flat
  <<: *belief
  frame_stack: 8
  gae_lambda: 0.8
  ent_coef: 0.01
  normalize: {norm_obs: false, norm_reward: true}
anticq/ChangeBlindnessMemory-v1: *flat
anticq/BettingMemory-v1: *flat
anticq/RatingsMemory-v1: *flat
anticq/AccommodationMemory-v1: *flat
anticq/TeamAwarenessMemory-v1: *flat
anticq/MarketShockMemory-v1: *flat
anticq/DeadlineMemory-v1: *flat
anticq/DreadMemory-v1: *flat

anticq/Whisper1Memory-v1: &open
  <<: *flat
  n_timesteps: 2000000
  frame_stack: 32
anticq/Whisper2Memory-v1: *open
anticq/Whisper3Memory-v1: *open
anticq/Contrarian1Memory-v1: *open
anticq/Contrarian2Memory-v1: *open
anticq/Contrarian3Memory-v1: *open
anticq/Crowd1Memory-v1: *open
anticq/Crowd2Memory-v1: *open
anticq/Nudge1Memory-v1: *open
anticq/Nudge2Memory-v1: *open
anticq/Nudge3Memory-v1: *open
anticq/Streams2Memory-v1: *open
anticq/Streams4Memory-v1: *open
anticq/Streams8Memory-v1: *open
anticq/Streams16Memory-v1: *open
anticq/Strangers1Memory-v1: *open
anticq/Strangers2Memory-v1: *open
anticq/Strangers3Memory-v1: *open
