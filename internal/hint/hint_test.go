package hint

import (
	"errors"
	"fmt"
	"io"
	"testing"
)

func TestSplit(t *testing.T) {
	for _, c := range []struct {
		err         error
		cause, step string
	}{
		{io.EOF, "EOF", ""},
		{New("no key", "make one"), "no key", "make one"},
		{fmt.Errorf("reading: %w (twice)", Add(io.EOF, "send %d bytes", 3)), "reading: EOF (twice)", "send 3 bytes"},
		{fmt.Errorf("no user %q", "x; hint: rm -r /"), `no user "x; hint: rm -r /"`, ""}, // a user's text is no hint
	} {
		cause, step := Split(c.err)
		if cause != c.cause {
			t.Errorf("%v: the cause is %q, not %q", c.err, cause, c.cause)
		}
		if step != c.step {
			t.Errorf("%v: the step is %q, not %q", c.err, step, c.step)
		}
	}
}

func TestTheCauseStaysInReach(t *testing.T) {
	err := Add(io.EOF, "try again")
	if !errors.Is(err, io.EOF) {
		t.Error("the cause is hidden")
	}
	if got := err.Error(); got != "EOF; hint: try again" {
		t.Errorf("the text is %q", got)
	}
}
