package main

import (
	"os"
	"os/exec"
	"strings"
	"testing"
)

// The demo builds a testbed of its own, so it is not run from within one.
func TestMakeDemo(t *testing.T) {
	if os.Geteuid() != 0 && os.Getenv("CI") != "true" {
		t.Skip("this needs root; hint: make test")
	}
	output, err := exec.Command("make", "-C", "../..", "demo").CombinedOutput()
	if err != nil || !strings.Contains(string(output), "(alice)") || !strings.Contains(string(output), "hash mismatch") {
		t.Errorf("%v:\n%s", err, output)
	}
}
