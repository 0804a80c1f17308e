package scan

import (
	"bytes"
	"encoding"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	quickjson "github.com/segmentio/encoding/json"

	"imp/internal/hint"
	"imp/internal/monitor/record"
)

// ErrNotUTF8 is said of a record that is read all the same.
var ErrNotUTF8 = hint.New("bytes that are not UTF-8 are shown as U+FFFD", "convert the file with iconv")

// An Outline is the fields of a record by which launches are joined, chosen and listed.
// Its text points into Raw.
type Outline struct {
	essentials
	details

	Raw     []byte `json:"-"` // the line
	Printed bool   `json:"-"` // it came inside a listed launch, a gateway's page or a store
	Runs    int64  `json:"-"` // of its J, as that listing gave them
}

// A line is no record if one of its essentials has the wrong type.
type essentials struct {
	V           int          `json:"v"`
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
	Runtime     float64      `json:"runtime"`
}

// A detail of the wrong type costs only itself. Stores may hold such records.
type details struct {
	Fault     string           `json:"fault"`
	OneUser   bool             `json:"one_user"`
	EndSignal int64            `json:"end_signal"`
	Stuck     record.Survivors `json:"stuck"`
	Monitor   *record.Process  `json:"monitor"`
	Usage     record.Usage     `json:"usage"`
	Cgroup    struct {
		PeakBytes int64 `json:"peak_memory_bytes"`
		OOMKills  int64 `json:"oom_kills"`
	} `json:"cgroup"`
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

// CPUSeconds is the processor time of the processes that were waited for.
func (o *Outline) CPUSeconds() float64 {
	return max(0, min(o.Usage.UserSeconds, 1e12)) + max(0, min(o.Usage.SystemSeconds, 1e12))
}

// PeakBytes is the peak memory of the job's cgroup or of its largest process, whichever is more.
func (o *Outline) PeakBytes() int64 {
	return max(max(0, min(o.Usage.MaxRSSKiB, 1<<50))<<10, o.Cgroup.PeakBytes)
}

// Read takes every line that Parse takes, with the same meaning, and every line that a
// release has put in a store. It keeps no part of line.
func Read(line []byte) (*Outline, error) {
	o := &Outline{Raw: bytes.Clone(line)}
	var err error
	if !o.decodeQuickly() {
		err = o.decode()
	}
	if err := judge(err, o.V, o.ID, o.Event); err != nil {
		return nil, err
	}
	return o, nil
}

// decodeQuickly is five times as fast as decode. It reports whether its result can be trusted.
func (o *Outline) decodeQuickly() bool {
	const maxDepth = 10_000  // as in encoding/json. quickjson has no limit, and takes stack for each level.
	const overflow = 1 << 59 // it lets some integers wrap round, to more than this
	if len(o.Raw) > maxDepth && bytes.Count(o.Raw, []byte("["))+bytes.Count(o.Raw, []byte("{")) > maxDepth {
		return false
	}
	o.Args = make([]string, 0, 2) // it would make room for 10, and slowly
	rest, err := quickjson.Parse(o.Raw, o, quickjson.DontCopyString)
	return err == nil && len(rest) == 0 && (o.Exit == nil || *o.Exit < overflow) &&
		max(int64(o.V), o.Signal, o.EndSignal, o.Usage.MaxRSSKiB, o.Cgroup.PeakBytes, o.Cgroup.OOMKills) < overflow
}

// A release took a uid of -0, and a time with escapes. By itself, encoding/json takes neither.
var minusZeroUID = regexp.MustCompile(`(r"\s*:\s*)-0`)

type escapedTime struct{ encoding.TextUnmarshaler }

func (o *Outline) decode() error {
	*o = Outline{Raw: o.Raw}
	err := json.Unmarshal(minusZeroUID.ReplaceAll(o.Raw, []byte("${1}0")), &struct {
		*essentials
		Time escapedTime `json:"time"`
	}{&o.essentials, escapedTime{&o.Time}})
	if err == nil && o.ID != "" {
		json.Unmarshal(o.Raw, &o.details) // which goes on after a value of the wrong type
	}
	return err
}

// Parse reads one line of the trail in full. It ignores fields that it does not know.
func Parse(line []byte) (*Entry, error) {
	e := &Entry{Raw: bytes.Clone(line)}
	if err := judge(json.Unmarshal(line, &e.Record), e.V, e.ID, e.Event); err != nil {
		return nil, err
	}
	return e, nil
}

// judge says why a line is no record, given how its decoding went.
func judge(err error, version int, id string, event record.Event) error {
	mistyped, _ := errors.AsType[*json.UnmarshalTypeError](err)
	mistimed, _ := errors.AsType[*time.ParseError](err)
	switch {
	case version > record.Version:
		return hint.Add(fmt.Errorf("record of version %d", version), "upgrade imp-client")
	case mistyped != nil && mistyped.Field != "":
		return fmt.Errorf("%w: %s has the wrong type", errTorn, strings.TrimPrefix(mistyped.Field, "essentials."))
	case mistimed != nil:
		return fmt.Errorf("%w: %.40q is not an RFC 3339 time", errTorn, mistimed.Value)
	case err != nil || version != record.Version || id == "" || event == "":
		return errTorn
	}
	return nil
}
