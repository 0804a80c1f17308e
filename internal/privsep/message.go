package privsep

import (
	"cmp"
	"fmt"
	"math"
	"strconv"

	"golang.org/x/sys/unix"

	"imp/internal/kvenc"
	"imp/internal/node/device"
)

// A Kind says what a message means, and which of its fields count.
type Kind string

// From the front. The monitor believes none of it.
const (
	Request Kind = "request" // J, Devices: the input of exec
	Failed  Kind = "failed"  // Text, Culprit: why there is no input
	Answer  Kind = "answer"  // Text: the code that answers a Challenge; or Text, Culprit: the answer to a Question
	Relay   Kind = "relay"   // Signal: the front was sent it
)

// From the monitor, which never writes to the caller's descriptors itself.
const (
	Log       Kind = "log"       // Text: a line for stderr
	Debug     Kind = "debug"     // log-level is debug, so the front may say more
	Print     Kind = "print"     // Text: a line for stdout
	Challenge Kind = "challenge" // Text: a GLOME challenge, to be shown and answered
	Question  Kind = "question"  // Text, Time: one of the questions below, about a refusal
	Started   Kind = "started"   // Text, PID: what runs
	Stopped   Kind = "stopped"   // Signal, PID: it stopped the shell, perhaps before Started
	Exited    Kind = "exited"    // Status: the shell ended; others may be left
	Done      Kind = "done"      // Status, Text, Culprit: end so, saying that; the monitor ends too
	Detached  Kind = "detached"  // as Done, but the monitor stays to clean up
)

// The questions, which the front can answer from Flux or the jobspec, and the monitor cannot.
// The answer decides who is blamed for a refusal, never whether a job is refused.
const (
	IsItTooLate  = "late"   // has Time, J's last second, passed by Flux's clock too?
	IsItTooEarly = "early"  // does J come from the future by Flux's clock too?
	DidItChoose  = "shell"  // did the jobspec choose the shell?
	MayYouRunIt  = "access" // the same; and if not, is the owner denied that shell too?
)

// A Culprit is to blame for a refusal. In Done, it asks the front to tell Flux.
type Culprit string

// The culprits.
const (
	Unknown Culprit = ""     // it may be the node, but perhaps only for this user or this job
	TheJob  Culprit = "job"  // any sound node would refuse it
	TheNode Culprit = "node" // it would refuse any user's job
)

// A Message crosses the socketpair as one RFC 38 object. A field that is left out is zero.
type Message struct {
	Kind    Kind
	Text    string
	Signal  Signal
	PID     int
	Status  unix.WaitStatus
	Time    int64 // in seconds since the epoch
	Culprit Culprit
	J       []byte
	Devices *device.Policy

	mapping []byte // what J points into
}

// Release frees a large message's memory. J must not be used afterwards.
func (m *Message) Release() {
	unix.Munmap(m.mapping) // of nil, it does nothing
	m.J, m.mapping = nil, nil
}

// Object encodes all but J and Devices, which only the front sends; see package input.
func (m Message) Object() *kvenc.Object {
	o := new(kvenc.Object)
	o.PutString("kind", string(m.Kind))
	o.PutString("text", m.Text)
	o.PutInt("signal", int64(m.Signal.Number))
	o.PutBool("terminal", m.Signal.Terminal)
	o.PutInt("pid", int64(m.PID))
	o.PutInt("status", int64(m.Status))
	o.PutInt("time", m.Time)
	o.PutString("culprit", string(m.Culprit))
	return o
}

func decode(data []byte) (*Message, error) {
	o, err := kvenc.Decode(data)
	if err != nil {
		return nil, err
	}
	number := func(key string) int32 {
		n := field(o.Int, key, &err)
		if n < math.MinInt32 || n > math.MaxInt32 {
			err = fmt.Errorf("%s is out of range", key)
		}
		return int32(n)
	}
	m := &Message{
		Kind:    Kind(field(o.String, "kind", &err)),
		Text:    field(o.String, "text", &err),
		Signal:  Signal{unix.Signal(number("signal")), field(o.Bool, "terminal", &err)},
		PID:     int(number("pid")),
		Status:  unix.WaitStatus(number("status")),
		Time:    field(o.Int, "time", &err),
		Culprit: Culprit(field(o.String, "culprit", &err)),
		J:       field(o.Text, "J", &err),
	}
	if o.Has("devices") {
		m.Devices = &device.Policy{Name: field(o.String, "devices", &err)}
		for key := "device.0"; o.Has(key + ".major"); key = "device." + strconv.Itoa(len(m.Devices.Rules)) {
			m.Devices.Rules = append(m.Devices.Rules, device.Rule{
				Block:  field(o.Bool, key+".block", &err),
				Major:  number(key + ".major"),
				Minor:  number(key + ".minor"),
				Access: device.Access(number(key + ".access")),
			})
		}
	}
	return m, err
}

// field reads a key that may be absent, but may not have another type.
func field[T any](get func(string) (T, error), key string, failed *error) T {
	return *cmp.Or(kvenc.Optional(get, key, failed), new(T))
}
