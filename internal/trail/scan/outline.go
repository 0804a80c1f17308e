package scan

import (
	"encoding/json"
	"math"
	"time"

	"imp/internal/monitor/record"
)

// None stands for a number that a record does not have.
const None = math.MinInt64

// An Outline is the fields of a record by which launches are joined, chosen and
// listed. It is read some twenty times as fast as an Entry, and its text
// points into the line.
type Outline struct {
	Raw []byte // the line

	Event                                              record.Event
	ID, Host, Command, Name, Shell, Credential, Reason []byte
	Args                                               [][]byte
	Truncated                                          bool
	Time                                               time.Time
	Owner, Signal                                      int64
	User, JobUser, ClaimedUser, Exit                   int64 // or None
	OOMKills, PeakBytes                                int64
	Runtime                                            float64
	job                                                []byte

	Printed bool   // it came inside a listed launch or a gateway's page
	Runs    uint32 // of its J, as that listing gave them
}

// Job returns the Flux job id. A record from before that field has it as the
// shell's last argument.
func (o *Outline) Job() (id uint64, ok bool) {
	text := o.job
	if len(text) == 0 && string(o.Command) == "exec" && len(o.Args) > 0 && !o.Truncated {
		text = o.Args[len(o.Args)-1]
	}
	if len(text) == 0 {
		return 0, false
	}
	for _, digit := range text { // the usual spelling, without making a string
		if digit-'0' > 9 || id >= math.MaxUint64/10 {
			return record.ParseJob(string(text))
		}
		id = id*10 + uint64(digit-'0')
	}
	return id, true
}

// Read fills o from a line. It takes every line that Parse takes, with the same
// meaning, but does not check the types of the fields that it leaves out.
func (o *Outline) Read(line []byte) error {
	if o.skim(line) {
		return nil
	}
	entry, err := Parse(line)
	if err != nil {
		return err
	}
	if usual, err := json.Marshal(&entry.Record); err != nil || !o.skim(usual) {
		return errTorn
	}
	o.Raw = line
	return nil
}

// skim reads a record in the usual spelling. It declines all else, valid or not.
func (o *Outline) skim(line []byte) bool {
	*o = Outline{Raw: line, Args: o.Args[:0], User: None, JobUser: None, ClaimedUser: None, Exit: None}
	w := walker{text: line}
	var version int64
	for more := w.open('{', '}'); more; more = w.more('}') {
		switch string(w.key()) {
		case "v":
			version = w.integer()
		case "event":
			o.Event = eventNamed(w.string())
		case "id":
			o.ID = w.string()
		case "time":
			from := w.at
			w.string()
			w.require(o.Time.UnmarshalJSON(line[from:w.at]) == nil)
		case "host":
			o.Host = w.string()
		case "owner":
			o.Owner = w.uid()
		case "user":
			o.User = w.uid()
		case "job_user":
			o.JobUser = w.uid()
		case "claimed_user":
			o.ClaimedUser = w.uid()
		case "command":
			o.Command = w.string()
		case "name":
			o.Name = w.string()
		case "job":
			o.job = w.string()
		case "shell":
			o.Shell = w.string()
		case "args":
			o.Args = o.Args[:0]
			for more := w.open('[', ']'); more; more = w.more(']') {
				o.Args = append(o.Args, w.string())
			}
		case "truncated":
			o.Truncated = w.boolean()
		case "credential":
			o.Credential = w.string()
		case "reason":
			o.Reason = w.string()
		case "exit":
			o.Exit = w.integer()
		case "signal":
			o.Signal = w.integer()
		case "runtime":
			o.Runtime = w.float()
		case "cgroup":
			o.skimTotals(&w)
		case "digest", "signed", "claims", "usage": // common, and so spared the check below
			w.skip(0)
		default:
			w.skipUnknown()
		}
	}
	return !w.failed && w.at == len(line) && version == record.Version && len(o.ID) > 0 && o.Event != ""
}

func (o *Outline) skimTotals(w *walker) {
	for more := w.open('{', '}'); more; more = w.more('}') {
		switch string(w.key()) {
		case "oom_kills":
			o.OOMKills = w.integer()
		case "peak_memory_bytes":
			o.PeakBytes = w.integer()
		default:
			w.skipUnknown()
		}
	}
}

func eventNamed(name []byte) record.Event {
	for _, known := range [...]record.Event{record.Start, record.End, record.Refuse} {
		if string(name) == string(known) {
			return known
		}
	}
	return record.Event(name)
}
