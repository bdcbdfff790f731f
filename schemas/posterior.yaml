description: A latent model's matrices, for N features, K latents and L states.
dims:
  trial: {required: false}
  time: {required: false}
  feature: {required: false}
  latent: {required: false}
  latent_2: {required: false}
  state: {required: false}
  state_2: {required: false}
variables:
  m: {description: Mean of the latents., dims: [trial, time, latent], required: false}
  V: {description: Covariance of the latents., dims: [trial, time, latent, latent_2], covariance: true, required: false}
  z: {description: Information vector of the state., dims: [trial, time, state], required: false}
  Z: {description: Precision of the state., dims: [trial, time, state, state_2], covariance: true, required: false}
  j: {description: Observation information., dims: [trial, time, latent], required: false}
  J: {description: Observation precision., dims: [trial, time, latent, latent_2], covariance: true, required: false}
  j_state: {description: j in state space., dims: [trial, time, state], required: false}
  J_state: {description: J in state space., dims: [trial, time, state, state_2], covariance: true, required: false}
  C: {description: Loadings., dims: [feature, latent], required: false}
  M: {description: Map from state to latents., dims: [latent, state], required: false}
  Af: {description: Transition., dims: [state, state_2], required: false}
  Qf: {description: Process noise., dims: [state, state_2], covariance: true, required: false}
