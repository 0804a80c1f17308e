package privsep_test

import (
	"bytes"
	"reflect"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/front/input"
	"imp/internal/kvenc"
	"imp/internal/node/device"
	. "imp/internal/privsep"
)

var samples = []Message{
	{Kind: Relay, Signal: Signal{Number: unix.SIGINT, Terminal: true}},
	{Kind: Done, Status: Exit(127), Text: "ƒ", Culprit: TheJob},
	{Kind: Question, Text: IsItTooLate, Time: 1 << 40},
	{Kind: Request, J: []byte("a.b.c"), Devices: &device.Policy{Name: "strict"}},
	{Kind: Request, J: []byte("j"), Devices: &device.Policy{Name: "auto", Rules: []device.Rule{
		{Block: true, Major: 8, Minor: device.AnyMinor, Access: device.Read}, {Major: 1, Minor: 3, Access: device.Mknod}}}},
}

func encode(m Message) *kvenc.Object {
	if m.Kind == Request {
		return input.Request(m.J, m.Devices)
	}
	return m.Object()
}

func pair(t testing.TB) (a, b *Channel) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { unix.Close(fds[0]); unix.Close(fds[1]) })
	return NewChannel(fds[0], -1, nil), NewChannel(fds[1], -1, nil)
}

func TestMessagesArriveWholeAndInOrder(t *testing.T) {
	from, to := pair(t)
	largest := &device.Policy{Name: "strict", Rules: make([]device.Rule, device.MaxRules)}
	sent := append([]Message{{Kind: Request, J: bytes.Repeat([]byte("j"), 3<<20), Devices: largest}}, samples...)
	for _, m := range sent {
		if err := from.Send(encode(m)); err != nil { // more than the socket holds, and it does not block
			t.Fatal(err)
		}
	}
	for _, want := range sent {
		var event Event
		for event == (Event{}) {
			from.Wait(-1, time.Now())
			event = to.Wait(-1, time.Now())
		}
		if event.Message == nil {
			t.Fatal(event.Err)
		}
		got := *event.Message
		if !reflect.DeepEqual(Message{Kind: got.Kind, Text: got.Text, Signal: got.Signal, Status: got.Status, Time: got.Time, Culprit: got.Culprit, J: got.J, Devices: got.Devices}, want) {
			t.Fatalf("a %s came as %.200v", want.Kind, got)
		}
		event.Message.Release()
	}
}

// FuzzChannel feeds the monitor's side any bytes. They must end in an error or
// the close, and each message before that must be one that could be sent.
func FuzzChannel(f *testing.F) {
	for _, m := range samples {
		from, to := pair(f)
		from.Send(encode(m))
		buf := make([]byte, 4096)
		n, _ := unix.Read(SocketOf(to), buf)
		f.Add(bytes.Repeat(buf[:n], 2))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		from, to := pair(t)
		unix.Write(SocketOf(from), data)
		unix.Shutdown(SocketOf(from), unix.SHUT_WR)
		defer Discard(to)
		for {
			event := to.Wait(-1, time.Now().Add(time.Minute))
			if event.Err != nil {
				return
			}
			if event.Message == nil {
				t.Fatal("it hangs")
			}
			if _, err := encode(*event.Message).Parts(); err != nil {
				t.Fatal(err)
			}
			event.Message.Release()
		}
	})
}
