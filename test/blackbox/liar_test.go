package blackbox

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/privsep"
	"imp/test/testbed"
)

// A liar has taken a front's socket, and speaks to the real monitor in its place.
type liar struct {
	*job
	socket  int
	channel *privsep.Channel
}

func newLiar(t *testing.T, script string) *liar {
	l := &liar{job: begin(t, testbed.NewCgroup(t, "broker").Place(shell(script))), socket: -1}
	l.findMonitor()
	// Until its runtime has started, the front may still hold the monitor's end of the socket too.
	eventually(t, "the front has threads", func() bool { p, _ := describe(l.front); return p.threads > 1 })
	must(t, syscall.Kill(l.front, syscall.SIGSTOP))
	eventually(t, "the front has stopped", func() bool { p, _ := describe(l.front); return p.state == "T" })
	pidfd, err := unix.PidfdOpen(l.front, 0)
	must(t, err)
	defer unix.Close(pidfd)
	paths, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", l.front))
	for _, path := range paths {
		if target, _ := os.Readlink(path); strings.HasPrefix(target, "socket:") {
			fd, _ := strconv.Atoi(filepath.Base(path))
			l.socket, err = unix.PidfdGetfd(pidfd, fd, 0)
			must(t, err)
		}
	}
	t.Cleanup(func() { unix.Close(l.socket) })
	l.channel = privsep.NewChannel(l.socket, -1, nil)
	return l
}

// frame is a message written by hand, with "|" for NUL.
func frame(pairs string) string {
	return string(binary.BigEndian.AppendUint32(nil, uint32(len(pairs)))) + strings.ReplaceAll(pairs, "|", "\x00")
}

func (l *liar) say(raw string) {
	for len(raw) > 0 {
		n, err := unix.SendmsgN(l.socket, []byte(raw), nil, nil, unix.MSG_NOSIGNAL)
		if err != nil && err != unix.EAGAIN {
			return // the monitor has heard enough
		}
		raw = raw[max(n, 0):]
	}
}

func (l *liar) hangUp() { unix.Shutdown(l.socket, unix.SHUT_WR) }

// verdict returns the monitor's last word, and whether it had launched. The monitor must end in silence.
func (l *liar) verdict() (done privsep.Message, launched bool) {
	l.t.Helper()
	for deadline := time.Now().Add(testbed.Patience); ; {
		event := l.channel.Wait(-1, deadline)
		if event.Message == nil {
			l.t.Fatalf("no verdict: %v; stderr: %s", event.Err, l.stderr())
		}
		launched = launched || event.Message.Kind == privsep.Started
		if event.Message.Kind == privsep.Done {
			ends(l.t, l.monitor)
			equal(l.t, l.stderr(), "")
			return *event.Message, launched
		}
	}
}

func honestRequest(j, more string) string { return frame("kind|srequest|J|s" + j + "|" + more) }

func TestLyingFrontIsRefused(t *testing.T) {
	ours(t)
	site(t)
	j := guest.Sign(t, "")
	rule := "devices|sstrict|device.0.major|i1|device.0.access|"
	var crowd strings.Builder
	for i := range 20000 {
		fmt.Fprintf(&crowd, "k%d|i1|", i)
	}
	for name, c := range map[string]struct{ raw, phrase string }{
		"nothing":          {"", "has gone"},
		"half a length":    {"\x00\x00", "has gone"},
		"half a message":   {honestRequest(j, "")[:40], "has gone"},
		"empty":            {frame(""), "malformed"},
		"oversized":        {"\xff\xff\xff\xff", "the limit is"},
		"too many pairs":   {frame(crowd.String()), "limit"},
		"not RFC 38":       {frame(testbed.Input(j)), "malformed"},
		"no kind":          {frame("J|s" + j + "|"), "unexpected"},
		"monitor's kind":   {frame("kind|sstarted|"), "unexpected"},
		"unasked answer":   {frame("kind|sanswer|text|sx|"), "unexpected"},
		"no J":             {frame("kind|srequest|"), "signature validation failed"},
		"J of wrong type":  {frame("kind|srequest|J|i1|"), "malformed"},
		"two J":            {honestRequest(j, "J|s"+j+"|"), "duplicate key"},
		"unchecked J":      {honestRequest(strings.Replace(j, "..", ".eA==.", 1), ""), "hash mismatch"},
		"huge J":           {honestRequest(strings.Repeat("A", 23<<20), ""), "signature validation failed"},
		"repeated":         {honestRequest(j, "") + honestRequest(j, ""), "unexpected"},
		"relayed SIGKILL":  {frame("kind|srelay|signal|i9|"), "unexpected"},
		"narrowed signal":  {frame("kind|srelay|signal|i4294967311|"), "out of range"},
		"unknown policy":   {honestRequest(j, "devices|sopen|"), "device containment policy"},
		"unknown access":   {honestRequest(j, rule+"i8|"), "device containment policy"},
		"forged log lines": {frame("kind|sfailed|text|sa\nb\x1b|"), `a\nb\x1b`},
	} {
		t.Run(name, func(t *testing.T) {
			l := newLiar(t, "echo ran")
			l.say(c.raw)
			l.hangUp()
			done, launched := l.verdict()
			equal(t, launched, false)
			equal(t, done.Status.ExitStatus(), 1)
			contains(t, done.Text, c.phrase)
			equal(t, string(lastRecord(t).Event), "refuse")
		})
	}
}

func TestFrontHasNoSayInWhoRunsWhat(t *testing.T) {
	ours(t)
	site(t)
	l := newLiar(t, "id -un")
	l.say(honestRequest(guest.Sign(t, ""), "userid|i0|uid|i0|shell_path|s/bin/echo|cmd|srun|"))
	done, _ := l.verdict()
	equal(t, fmt.Sprint(done.Status, " ", l.line()), "0 alice")
}

func TestLyingAfterTheLaunchEndsTheJob(t *testing.T) {
	ours(t)
	site(t)
	j := guest.Sign(t, "")
	for _, raw := range []string{honestRequest(j, ""), frame("junk"), frame("kind|srelay|signal|i19|"), honestRequest(j, "")[:9]} {
		l := newLiar(t, greet+"; exec sleep 600")
		l.say(honestRequest(j, ""))
		l.greeted()
		if l.say(raw); len(raw) == 9 { // half a message must not make the monitor deaf
			outlasts(t, l.shell)
			signal(t, l.monitor, syscall.SIGUSR1)
		}
		done, _ := l.verdict()
		equal(t, done.Status.Signal(), syscall.SIGKILL)
	}
}

func TestRandomLies(t *testing.T) {
	ours(t)
	site(t)
	random := rand.New(rand.NewPCG(4, 15))
	pieces := []string{honestRequest(strings.Replace(guest.Sign(t, ""), "..", ".eA==.", 1), ""), honestRequest(testbed.Root.Sign(t, ""), ""),
		frame("kind|srelay|signal|i28|"), frame("kind|srelay|signal|i18|terminal|btrue|"), frame("kind|sanswer|"), frame("kind|sdone|status|i0|")}
	for range 40 {
		var raw []byte
		for range 1 + random.IntN(5) {
			raw = append(raw, pieces[random.IntN(len(pieces))]...)
		}
		for range random.IntN(3) {
			raw[random.IntN(len(raw))] = byte(random.IntN(256))
		}
		l := newLiar(t, "echo ran")
		l.say(string(raw[:len(raw)-random.IntN(2)*random.IntN(len(raw))]))
		l.hangUp()
		if done, launched := l.verdict(); launched || done.Status == 0 {
			t.Fatalf("%q: launched", raw)
		}
	}
}
