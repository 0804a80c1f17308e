package scan

import (
	"bytes"
	"encoding/json"
	"math"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/valyala/fastjson"

	"imp/internal/hint"
	"imp/internal/monitor/record"
)

// None stands for a number that a record does not have.
const None = math.MinInt64

// ErrNotUTF8 is said of a record that is read all the same.
var ErrNotUTF8 = hint.New("bytes that are not UTF-8 are shown as U+FFFD", "convert the file with iconv")

var parsers fastjson.ParserPool

// An Outline is the fields of a record by which launches are joined, chosen and
// listed. It is read several times as fast as an Entry.
type Outline struct {
	Raw []byte // the line

	Event                                                             record.Event
	ID, Host, Command, Name, Shell, Credential, BootID, Reason, Fault string
	Args                                                              []string
	Truncated, Stuck, OneUser                                         bool
	Time                                                              time.Time
	Owner, Signal, EndSignal                                          int64
	User, JobUser, ClaimedUser, Exit                                  int64 // or None
	OOMKills, PeakBytes                                               int64
	Runtime, CPUSeconds                                               float64
	job                                                               string

	Printed bool  // it came inside a listed launch, a gateway's page or a store
	Runs    int64 // of its J, as that listing gave them

	unusual bool
	texts   strings.Builder // holds the fields, to spare each an allocation
}

// Job returns the Flux job id. A record from before that field has it as the
// shell's last argument.
func (o *Outline) Job() (id uint64, ok bool) {
	text := o.job
	if text == "" && o.Command == "exec" && len(o.Args) > 0 && !o.Truncated {
		text = o.Args[len(o.Args)-1]
	}
	if text == "" {
		return 0, false
	}
	return record.ParseJob(text)
}

// Read takes every line that Parse takes, with the same meaning, but does not
// check the types of the fields that it leaves out. It keeps no part of line.
func Read(line []byte) (*Outline, error) {
	if o := skim(line); o != nil {
		return o, nil
	}
	entry, err := Parse(line)
	if err != nil {
		return nil, err
	}
	usual, err := json.Marshal(&entry.Record)
	o := outline(usual)
	if err != nil || o == nil {
		return nil, errTorn
	}
	o.Raw = entry.Raw
	return o, nil
}

// Reread is a quicker Read, for a line that Read has taken before. It keeps line.
func Reread(line []byte) (*Outline, error) {
	if o := outline(line); o != nil && isPlain(line) {
		return o, nil
	}
	return Read(line)
}

// skim reads a record in the usual spelling. For all else, valid or not, it returns nil.
func skim(line []byte) *Outline {
	o := outline(line)
	escaped := bytes.IndexByte(line, '\\') >= 0 // before an escape, fastjson overlooks a control character
	if o == nil || !isPlain(line) || fastjson.ValidateBytes(line) != nil || escaped && !json.Valid(line) {
		return nil
	}
	o.Raw = bytes.Clone(line)
	return o
}

// isPlain rules out the text that fastjson and encoding/json decode differently.
func isPlain(line []byte) bool {
	return utf8.Valid(line) && (bytes.IndexByte(line, '\\') < 0 || !bytes.Contains(bytes.ToLower(line), []byte(`\ud`)))
}

func outline(line []byte) *Outline {
	parser := parsers.Get()
	defer parsers.Put(parser)
	root, err := parser.ParseBytes(line)
	if err != nil || root.Type() != fastjson.TypeObject || root.GetInt("v") != record.Version {
		return nil
	}
	o := &Outline{Raw: line, User: None, JobUser: None, ClaimedUser: None, Exit: None}
	o.texts.Grow(len(line) * 5 / 8)
	root.GetObject().Visit(o.set)
	if o.unusual || o.ID == "" || o.Event == "" {
		return nil
	}
	return o
}

func (o *Outline) set(key []byte, v *fastjson.Value) {
	switch string(key) {
	case "v":
		o.require(o.integer(v) == record.Version)
	case "event":
		o.Event = record.Event(o.text(v))
	case "id":
		o.ID = o.text(v)
	case "time":
		o.require(o.Time.UnmarshalText(v.GetStringBytes()) == nil)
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
		o.require(v.Type() == fastjson.TypeArray && o.Args == nil)
		o.Args = make([]string, len(v.GetArray()))
		for i, arg := range v.GetArray() {
			o.Args[i] = o.text(arg)
		}
	case "truncated":
		o.require(v.Type() == fastjson.TypeTrue || v.Type() == fastjson.TypeFalse)
		o.Truncated = v.GetBool()
	case "credential":
		o.Credential = o.text(v)
	case "monitor":
		if id := v.Get("boot_id"); id != nil {
			o.BootID = o.text(id)
		}
	case "reason":
		o.Reason = o.text(v)
	case "fault":
		o.Fault = string(v.GetStringBytes())
	case "one_user":
		o.OneUser = v.GetBool()
	case "stuck":
		o.Stuck = len(v.GetArray()) > 0
	case "exit":
		o.Exit = o.integer(v)
	case "signal":
		o.Signal = o.integer(v)
	case "end_signal":
		o.EndSignal = o.integer(v)
	case "runtime": // fastjson's own conversion rounds differently
		runtime, err := strconv.ParseFloat(string(v.MarshalTo(make([]byte, 0, 32))), 64)
		o.require(err == nil)
		o.Runtime = runtime
	case "usage":
		o.CPUSeconds = max(0, min(v.GetFloat64("user_seconds"), 1e12)) +
			max(0, min(v.GetFloat64("system_seconds"), 1e12))
		o.PeakBytes = max(o.PeakBytes, min(v.GetInt64("max_rss_kib"), 1<<50)<<10)
	case "cgroup":
		o.OOMKills, o.PeakBytes = v.GetInt64("oom_kills"), max(o.PeakBytes, v.GetInt64("peak_memory_bytes"))
	case "digest", "signed", "claims": // common, and so spared the check below
	default: // encoding/json would take "USER" for "user"
		o.require(!bytes.ContainsFunc(key, func(r rune) bool { return r > '~' || 'A' <= r && r <= 'Z' }))
	}
}

func (o *Outline) require(usual bool) { o.unusual = o.unusual || !usual }

func (o *Outline) text(v *fastjson.Value) string {
	text, err := v.StringBytes()
	o.require(err == nil)
	o.texts.Write(text)
	return o.texts.String()[o.texts.Len()-len(text):]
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
