package checklist

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"imp/internal/hint"
)

func TestFindingsAndTheirHints(t *testing.T) {
	var list List
	c := list.Check("x")
	for range 2 {
		c.Add(Fault, "no file %s", "a; hint: b\n").Hint("make %d", 1)
	}
	c.Report(Warning, fmt.Errorf("outer: %w", hint.New("inner", "its own")), "fallback")
	c.Passes(errors.New("bare"), "fallback")
	c.Conclude("all is well")
	want := []Finding{
		{"x", Fault, `no file a; hint: b\n`, "make 1"},
		{"x", Warning, "outer: inner", "its own"},
		{"x", Fault, "bare", "fallback"},
	}
	if !slices.Equal(list.Findings, want) {
		t.Errorf("got %q", list.Findings)
	}
}

func TestOnlyStrictFailsOnAWarning(t *testing.T) {
	for status, want := range map[Status][2]bool{
		OK: {true, true}, Skipped: {true, true}, Warning: {true, false}, Fault: {false, false},
	} {
		var list List
		list.Check("x").Add(status, "")
		if got := [2]bool{list.Passed(false), list.Passed(true)}; got != want {
			t.Errorf("%s: passed plainly and strictly: %v", status, got)
		}
	}
}
