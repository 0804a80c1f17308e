package monitor

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/config"
	"imp/internal/privsep"
)

// afterFrontSent returns a monitor whose front has sent those messages, and then ended.
func afterFrontSent(t *testing.T, messages ...privsep.Message) *monitor {
	t.Helper()
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { unix.Close(fds[0]); unix.Close(fds[1]) })
	front := privsep.NewChannel(fds[0], unwatched, nil)
	for _, message := range messages {
		if err := front.Send(message.Object()); err != nil {
			t.Fatal(err)
		}
	}
	if err := unix.Shutdown(fds[0], unix.SHUT_WR); err != nil {
		t.Fatal(err)
	}
	process := &privsep.Process{Channel: privsep.NewChannel(fds[1], unwatched, nil)}
	return &monitor{Process: process, config: config.Default(), isJob: true}
}

func relay(number unix.Signal) privsep.Message {
	return privsep.Message{Kind: privsep.Relay, Signal: privsep.Signal{Number: number}}
}

func TestOnlyTheMessageThatIsDueIsTaken(t *testing.T) {
	request := privsep.Message{Kind: privsep.Request}
	for name, c := range map[string]struct {
		due  privsep.Kind
		sent []privsep.Message
		want string
	}{
		"another kind":           {privsep.Answer, []privsep.Message{request}, `unexpected message "request"`},
		"none is due":            {"", []privsep.Message{{Kind: privsep.Failed}}, `unexpected message "failed"`},
		"a signal of its own":    {privsep.Request, []privsep.Message{relay(unix.SIGKILL), request}, `unexpected message "relay"`},
		"a cancel before it":     {privsep.Request, []privsep.Message{relay(unix.SIGTERM), request}, "cancelled by SIGTERM"},
		"a front that has ended": {privsep.Request, nil, errFrontGone.Error()},
	} {
		m := afterFrontSent(t, c.sent...)
		m.due = c.due
		message, err := m.awaitMessage(never)
		if err == nil || !strings.HasPrefix(err.Error(), c.want) || !m.calledOff {
			t.Errorf("%s: got %v, %v, called off: %v", name, message, err, m.calledOff)
		}
	}
}

func TestASecondRequestIsNotTaken(t *testing.T) {
	m := afterFrontSent(t, privsep.Message{Kind: privsep.Request}, privsep.Message{Kind: privsep.Request})
	m.due = privsep.Request
	if _, err := m.awaitMessage(never); err != nil {
		t.Fatal(err)
	}
	if err := m.awaitTime(0); err == nil || !strings.HasPrefix(err.Error(), "unexpected message") {
		t.Errorf("the second request gave %v", err)
	}
}

func TestEarlySignalsAreKeptForTheJob(t *testing.T) {
	m := afterFrontSent(t, relay(unix.SIGWINCH), relay(unix.SIGALRM), privsep.Message{Kind: privsep.Request})
	m.due = privsep.Request
	if _, err := m.awaitMessage(never); err != nil {
		t.Fatal(err)
	}
	want := []privsep.Signal{{Number: unix.SIGWINCH}, {Number: unix.SIGALRM}}
	if !slices.Equal(m.pending, want) || m.calledOff {
		t.Errorf("kept %v, called off: %v", m.pending, m.calledOff)
	}
}

func TestACancelEndsTheWaitForAStepThatHangs(t *testing.T) {
	m := afterFrontSent(t, relay(unix.SIGUSR1))
	_, err := awaitStep(m, func() (int, error) {
		<-t.Context().Done()
		return 0, nil
	})
	if !isCancel(err) {
		t.Errorf("got %v", err)
	}
}

func TestTheDecisionHoldsUntilTheEarliestTime(t *testing.T) {
	var m monitor
	now, earliest := time.Now(), errors.New("the earliest")
	m.holdsUntil(now.Add(time.Hour), errStale)
	m.holdsUntil(now, earliest)
	m.holdsUntil(now.Add(time.Minute), errStale)
	if !m.notAfter.Equal(now) || m.lapse != earliest {
		t.Errorf("it holds until %v, because of %v", m.notAfter, m.lapse)
	}
}
