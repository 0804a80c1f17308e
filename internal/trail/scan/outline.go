package scan

import (
	"bytes"
	stdjson "encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/segmentio/encoding/json"

	"imp/internal/hint"
	"imp/internal/monitor/record"
	"imp/internal/node/cgroup"
)

// ErrNotUTF8 is said of a record that is read all the same.
var ErrNotUTF8 = hint.New("bytes that are not UTF-8 are shown as U+FFFD", "convert the file with iconv")

// An Outline is the fields of a record by which launches are joined, chosen and listed.
// Its text points into Raw.
type Outline struct {
	Event       record.Event `json:"event"`
	ID          string       `json:"id"`
	Time        time.Time    `json:"time"`
	Host        string       `json:"host"`
	Owner       uint32       `json:"owner"`
	User        *uint32      `json:"user"`
	JobUser     *uint32      `json:"job_user"`
	ClaimedUser *uint32      `json:"claimed_user"`
	Command     string       `json:"command"`
	Name        string       `json:"name"`
	JobText     string       `json:"job"`
	Shell       string       `json:"shell"`
	Args        []string     `json:"args"`
	Truncated   bool         `json:"truncated"`
	Credential  string       `json:"credential"`
	Reason      string       `json:"reason"`
	Exit        *int64       `json:"exit"`
	Signal      int64        `json:"signal"`
	EndSignal   int64        `json:"end_signal"`
	Runtime     float64      `json:"runtime"`

	Fault               string           `json:"-"`
	OneUser             bool             `json:"-"`
	Stuck               record.Survivors `json:"-"`
	Monitor             *record.Process  `json:"-"`
	OOMKills, PeakBytes int64            `json:"-"`
	CPUSeconds          float64          `json:"-"`

	Raw     []byte `json:"-"` // the line
	Printed bool   `json:"-"` // it came inside a listed launch, a gateway's page or a store
	Runs    int64  `json:"-"` // of its J, as that listing gave them
}

// Job returns the Flux job id. A record from before that field has it as the
// shell's last argument.
func (o *Outline) Job() (id uint64, ok bool) {
	text := o.JobText
	if text == "" && o.Command == "exec" && len(o.Args) > 0 && !o.Truncated {
		text = o.Args[len(o.Args)-1]
	}
	if text == "" {
		return 0, false
	}
	return record.ParseJob(text)
}

// A detail is a field that does not cost its record if it has the wrong type. Stores may hold such records.
type detail[T any] struct{ value T }

func (d *detail[T]) UnmarshalJSON(text []byte) error {
	json.Parse(text, &d.value, json.ZeroCopy)
	return nil
}

// Read takes every line that Parse takes, with the same meaning, but does not
// check the types of the fields that it leaves out. It keeps no part of line.
func Read(line []byte) (*Outline, error) {
	var r struct {
		Outline
		V         int                      `json:"v"`
		Blame     detail[string]           `json:"fault"`
		Alone     detail[bool]             `json:"one_user"`
		Survivors detail[record.Survivors] `json:"stuck"`
		Usage     detail[record.Usage]     `json:"usage"`
		Cgroup    detail[cgroup.Totals]    `json:"cgroup"`
		Monitor   detail[*record.Process]  `json:"monitor"`
	}
	o := &r.Outline
	o.Raw, o.Args = bytes.Clone(line), make([]string, 0, 4) // the decoder would make room for 10, and slowly
	if err := judge(decode(o.Raw, &r), r.V, o.ID, o.Event); err != nil {
		return nil, err
	}
	usage, totals := r.Usage.value, r.Cgroup.value
	o.Fault, o.OneUser, o.Stuck, o.Monitor = r.Blame.value, r.Alone.value, r.Survivors.value, r.Monitor.value
	o.CPUSeconds = max(0, min(usage.UserSeconds, 1e12)) + max(0, min(usage.SystemSeconds, 1e12))
	o.PeakBytes = max(0, min(usage.MaxRSSKiB, 1<<50)) << 10
	if totals.PeakBytes != nil {
		o.PeakBytes = max(o.PeakBytes, *totals.PeakBytes)
	}
	if totals.OOMKills != nil {
		o.OOMKills = *totals.OOMKills
	}
	return o, nil
}

// Parse reads one line of the trail in full. It ignores fields that it does not know.
func Parse(line []byte) (*Entry, error) {
	e := &Entry{Raw: bytes.Clone(line)}
	if err := judge(decode(e.Raw, &e.Record), e.V, e.ID, e.Event); err != nil {
		return nil, err
	}
	return e, nil
}

// decode is encoding/json's Unmarshal at five times the speed. The strings that it fills point into text.
func decode(text []byte, into any) error {
	const maxDepth = 10_000 // as in encoding/json. This decoder has no limit, and takes stack for each level.
	if len(text) <= maxDepth {
		if rest, err := json.Parse(text, into, json.DontCopyString); err == nil && len(rest) == 0 {
			return nil
		}
	}
	return stdjson.Unmarshal(text, into) // which also says better what is wrong
}

// judge says why a line is no record, given how its decoding went.
func judge(err error, version int, id string, event record.Event) error {
	mistyped, _ := errors.AsType[*json.UnmarshalTypeError](err)
	mistimed, _ := errors.AsType[*time.ParseError](err)
	switch {
	case version > record.Version:
		return hint.Add(fmt.Errorf("record of version %d", version), "upgrade imp-client")
	case mistyped != nil && mistyped.Field != "":
		return fmt.Errorf("%w: %s has the wrong type", errTorn, strings.TrimPrefix(mistyped.Field, "Outline."))
	case mistimed != nil:
		return fmt.Errorf("%w: %.40q is not an RFC 3339 time", errTorn, mistimed.Value)
	case err != nil || version != record.Version || id == "" || event == "":
		return errTorn
	}
	return nil
}
