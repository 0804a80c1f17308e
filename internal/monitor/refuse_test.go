package monitor

import (
	"errors"
	"fmt"
	"testing"

	"golang.org/x/sys/unix"

	"imp/internal/config"
	"imp/internal/envelope"
	"imp/internal/monitor/policy"
	"imp/internal/munge"
	"imp/internal/node/spawn"
	"imp/internal/privsep"
)

func answer(culprit privsep.Culprit, text string) privsep.Message {
	return privsep.Message{Kind: privsep.Answer, Culprit: culprit, Text: text}
}

// In each case the front would name another culprit, if it were asked.
func TestBlameThatNeedsNoQuestion(t *testing.T) {
	ofSignature := func(err error) error { return nodeFault{fmt.Errorf("signature validation failed: %w", err)} }
	for name, c := range map[string]struct {
		cause error
		want  privsep.Culprit
	}{
		"a defect in J":               {ofSignature(envelope.Defect{Err: errors.New("no header")}), privsep.TheJob},
		"a defect that the front saw": {frontFailure{defective: true}, privsep.TheJob},
		"a malformed credential":      {ofSignature(munge.ErrMalformed), privsep.TheJob},
		"a retired key":               {ofSignature(munge.ErrRetired), privsep.TheJob},
		"a revoked user":              {policy.ErrRevoked, privsep.TheJob},
		"the guest's ulimit":          {&spawn.ExecError{Errno: unix.EAGAIN}, privsep.TheJob},
		"no such account":             {errors.New("no such uid"), privsep.Unknown},
		"a helper that failed":        {frontFailure{}, privsep.Unknown},
		"the job's limit on memory":   {nodeFault{unix.ENOMEM}, privsep.Unknown},
		"a config being written":      {nodeFault{config.ErrBeingWritten}, privsep.Unknown},
		"too large an environment":    {&spawn.ExecError{Errno: unix.E2BIG}, privsep.Unknown},
	} {
		if got, _ := afterFrontSent(t, answer(privsep.TheNode, "")).blame(c.cause); got != c.want {
			t.Errorf("%s: blamed %q, want %q", name, got, c.want)
		}
	}
	for _, cause := range []error{ofSignature(unix.ECONNREFUSED), nodeFault{unix.ENOSPC}, spawn.BrokenPAM("no module")} {
		if got, _ := afterFrontSent(t, answer(privsep.TheJob, "")).blame(cause); got != privsep.TheNode {
			t.Errorf("%v: blamed %q, want the node", cause, got)
		}
	}
}

func TestTheFrontSettlesADoubtAboutTheClock(t *testing.T) {
	tooOld, term := envelope.ErrTooOld.Error(), relay(unix.SIGTERM)
	for name, c := range map[string]struct {
		sent    []privsep.Message
		culprit privsep.Culprit
		reason  string
	}{
		"Flux's clock agrees":       {[]privsep.Message{answer(privsep.TheJob, "")}, privsep.TheJob, tooOld},
		"ours is ahead":             {[]privsep.Message{answer(privsep.TheNode, "ahead")}, privsep.TheNode, tooOld + "; ahead"},
		"the front has ended":       {nil, privsep.Unknown, tooOld},
		"cancels, then an answer":   {[]privsep.Message{term, term, answer(privsep.TheNode, "")}, privsep.TheNode, tooOld},
		"cancels cut the ask short": {[]privsep.Message{term, term, answer(privsep.Unknown, "")}, privsep.Unknown, "cancelled by SIGTERM before the launch"},
	} {
		culprit, cause := afterFrontSent(t, c.sent...).blame(envelope.ErrTooOld)
		if culprit != c.culprit || cause.Error() != c.reason {
			t.Errorf("%s: blamed %q, because %v", name, culprit, cause)
		}
	}
}

func TestWithoutExceptionsTheFrontIsNotAsked(t *testing.T) {
	m := afterFrontSent(t, answer(privsep.TheNode, "ahead"))
	m.config.Exec.RaiseExceptions = false
	if culprit, cause := m.blame(envelope.ErrTooOld); culprit != privsep.TheJob || cause != envelope.ErrTooOld {
		t.Errorf("blamed %q, because %v", culprit, cause)
	}
}
