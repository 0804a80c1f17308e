package connector

import (
	"bytes"
	"errors"
	"log/slog"
	"os"
	"testing"

	"imp/internal/trail/scan"
)

type writerFunc func([]byte)

func (f writerFunc) Write(p []byte) (int, error) {
	f(p)
	return len(p), nil
}

func TestResendAtTheMomentOfARefusal(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	root, err := os.OpenRoot(t.TempDir())
	check(err)
	defer root.Close()
	entry, err := scan.Parse([]byte(`{"v":1,"event":"start","id":"not fit for a header"}`))
	check(err)
	state := StateOf(root, "billing")
	check(state.create())
	check(state.setAside(entry, errors.New("refused"), false))
	check(state.Resend(entry.UniqueID()))

	resendAtOnce := writerFunc(func(line []byte) {
		if bytes.Contains(line, []byte("set aside")) {
			check(state.Resend(entry.UniqueID()))
		}
	})
	c := Connector{Receiver: &Receiver{}, Shared: Shared{StateDir: root}, state: state, log: slog.New(slog.NewTextHandler(resendAtOnce, nil))}
	c.resend(t.Context())
	if queued, err := state.Resending(); err != nil || len(queued) != 1 {
		t.Fatalf("the queue holds %v, %v", queued, err)
	}
}
