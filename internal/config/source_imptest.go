//go:build imptest

package config

// Locate obeys FLUX_IMP_CONFIG_PATTERN, as flux-security's test suite needs.
// A setuid binary built this way gives root to anyone: never install it.
func Locate(lookupEnv func(string) (string, bool)) Source {
	pattern, ok := lookupEnv("FLUX_IMP_CONFIG_PATTERN")
	if !ok {
		return installed()
	}
	_, paranoid := lookupEnv("FLUX_TEST_IMP_PATH_PARANOIA")
	return Source{Patterns: []File{{Path: pattern}}, unchecked: !paranoid}
}
