"""The Gymnasium faces of the model. Make them with `gym.make` and `gym.make_vec`."""
