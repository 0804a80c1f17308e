package scan

import (
	"bytes"
	"encoding/json"
	"errors"
	"math"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/valyala/fastjson"

	"imp/internal/monitor/record"
)

// None stands for a number that a record does not have.
const None = math.MinInt64

// ErrNotUTF8 is said of a record that is read all the same.
var ErrNotUTF8 = errors.New("bytes that are not UTF-8 are shown as U+FFFD; hint: convert the file with iconv")

// An Outline is the fields of a record by which launches are joined, chosen and
// listed. It is read several times as fast as an Entry, and its text holds until it is read again.
type Outline struct {
	Raw []byte // the line

	Event                                                     record.Event
	ID, Host, Command, Name, Shell, Credential, Reason, Fault []byte
	Args                                                      [][]byte
	Truncated, Stuck                                          bool
	Time                                                      time.Time
	Owner, Signal                                             int64
	User, JobUser, ClaimedUser, Exit                          int64 // or None
	OOMKills, PeakBytes                                       int64
	Runtime, CPUSeconds                                       float64
	job                                                       []byte

	Printed bool   // it came inside a listed launch, a gateway's page or a store
	Runs    uint32 // of its J, as that listing gave them

	parser  fastjson.Parser
	unusual bool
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
	return record.ParseJob(string(text))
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
	if usual, err := json.Marshal(&entry.Record); err != nil || !o.fill(usual) {
		return errTorn
	}
	o.Raw = line
	return nil
}

// Reread is a quicker Read, for a line that Read has taken before.
func (o *Outline) Reread(line []byte) error {
	if isPlain(line) && o.fill(line) {
		return nil
	}
	return o.Read(line)
}

// skim reads a record in the usual spelling. It declines all else, valid or not.
func (o *Outline) skim(line []byte) bool {
	if !isPlain(line) || !o.fill(line) {
		return false
	}
	if bytes.IndexByte(line, '\\') >= 0 { // before an escape, fastjson overlooks a control character
		return json.Valid(line)
	}
	return fastjson.ValidateBytes(line) == nil
}

// isPlain rules out the text that fastjson and encoding/json decode differently.
func isPlain(line []byte) bool {
	_, escaped, _ := bytes.Cut(line, []byte(`\u`))
	return utf8.Valid(line) && (escaped == nil || !bytes.Contains(bytes.ToLower(line), []byte(`\ud`)))
}

func (o *Outline) fill(line []byte) bool {
	*o = Outline{Raw: line, parser: o.parser, Args: o.Args[:0], User: None, JobUser: None, ClaimedUser: None, Exit: None}
	root, err := o.parser.ParseBytes(line)
	if err != nil || root.Type() != fastjson.TypeObject {
		return false
	}
	var version int64
	root.GetObject().Visit(func(key []byte, v *fastjson.Value) {
		switch string(key) {
		case "v":
			version = o.integer(v)
		case "event":
			o.Event = record.Event(o.text(v))
		case "id":
			o.ID = o.text(v)
		case "time":
			o.require(o.Time.UnmarshalText(o.text(v)) == nil)
		case "host":
			o.Host = o.text(v)
		case "owner":
			o.Owner = o.uid(v)
		case "user":
			o.User = o.uid(v)
		case "job_user":
			o.JobUser = o.uid(v)
		case "claimed_user":
			o.ClaimedUser = o.uid(v)
		case "command":
			o.Command = o.text(v)
		case "name":
			o.Name = o.text(v)
		case "job":
			o.job = o.text(v)
		case "shell":
			o.Shell = o.text(v)
		case "args":
			o.require(v.Type() == fastjson.TypeArray && len(o.Args) == 0)
			for _, arg := range v.GetArray() {
				o.Args = append(o.Args, o.text(arg))
			}
		case "truncated":
			o.Truncated, err = v.Bool()
			o.require(err == nil)
		case "credential":
			o.Credential = o.text(v)
		case "reason":
			o.Reason = o.text(v)
		case "fault":
			o.Fault = v.GetStringBytes()
		case "stuck":
			o.Stuck = len(v.GetArray()) > 0
		case "exit":
			o.Exit = o.integer(v)
		case "signal":
			o.Signal = o.integer(v)
		case "runtime":
			o.Runtime, err = strconv.ParseFloat(string(v.MarshalTo(make([]byte, 0, 32))), 64) // fastjson's own rounds differently
			o.require(err == nil)
		case "usage":
			o.CPUSeconds = max(0, min(v.GetFloat64("user_seconds"), 1e12)) + max(0, min(v.GetFloat64("system_seconds"), 1e12))
			o.PeakBytes = max(o.PeakBytes, min(v.GetInt64("max_rss_kib"), 1<<50)<<10)
		case "cgroup":
			o.OOMKills, o.PeakBytes = v.GetInt64("oom_kills"), max(o.PeakBytes, v.GetInt64("peak_memory_bytes"))
		case "digest", "signed", "claims", "monitor": // common, and so spared the check below
		default: // encoding/json would take "USER" for "user"
			o.require(!bytes.ContainsFunc(key, func(r rune) bool { return r > '~' || 'A' <= r && r <= 'Z' }))
		}
	})
	return !o.unusual && version == record.Version && len(o.ID) > 0 && o.Event != ""
}

func (o *Outline) require(usual bool) { o.unusual = o.unusual || !usual }

func (o *Outline) text(v *fastjson.Value) []byte {
	text, err := v.StringBytes()
	o.require(err == nil)
	return text
}

func (o *Outline) integer(v *fastjson.Value) int64 {
	n, err := v.Int64()
	o.require(err == nil)
	return n
}

func (o *Outline) uid(v *fastjson.Value) int64 {
	n := o.integer(v)
	o.require(0 <= n && n <= math.MaxUint32)
	return n
}
