//go:build !imptest

package config

// Locate returns the installed files. The environment has no say.
func Locate(lookupEnv func(string) (string, bool)) Source { return installed() }
