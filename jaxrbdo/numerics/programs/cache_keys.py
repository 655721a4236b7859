"""Our additions to the key of JAX's caches.

Making one changes the key of everything compiled so far. So `import jaxrbdo` makes them all: a module that is first
imported inside a user's `jit` would have that function traced and compiled again on its second call.
"""

import jax

external_calls = jax.make_user_context(None)
substitute_in_use = jax.make_user_context(None)
second_trace = jax.make_user_context(False)
