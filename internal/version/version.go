// Package version holds the release that the programs were built from.
package version

// Number is set by the Makefile from git. It has no leading "v".
var Number = "0.0.0"
