"""The sets that users write. Each lowers itself through a `Builder`."""
