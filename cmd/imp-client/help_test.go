package main

import (
	"slices"
	"testing"
)

func TestEveryCommandHasOneAudience(t *testing.T) {
	var grouped, registered []string
	for _, audience := range audiences {
		grouped = append(grouped, audience.commands...)
	}
	for _, c := range commands {
		registered = append(registered, c.name)
	}
	if slices.Sort(grouped); !slices.Equal(grouped, registered) {
		t.Errorf("the help has %q, and the commands are %q", grouped, registered)
	}
}
