package token

import "flag"

// Property tests are repeatable. -rapid.seed=0 tries new cases.
func init() { _ = flag.Set("rapid.seed", "1") }
