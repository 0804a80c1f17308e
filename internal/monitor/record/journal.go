package record

import (
	"errors"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/safetext"
)

const (
	journalSocket = "/run/systemd/journal/socket"
	syslogSocket  = "/dev/log"

	authpriv      = 10 // the syslog facility
	warning, info = 4, 6
)

// ErrNoJournal means that the node has neither journal nor syslog.
var ErrNoJournal = errors.New("this node has no journal")

// Announce sends r to the journal, or to syslog where there is none. A daemon
// that is behind for longer than patience misses it.
func Announce(r *Record, patience time.Duration) error {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	journal := unix.Connect(fd, &unix.SockaddrUnix{Name: journalSocket}) == nil
	if !journal && unix.Connect(fd, &unix.SockaddrUnix{Name: syslogSocket}) != nil {
		return ErrNoJournal
	}
	priority := info
	if r.Event == Refuse || r.Event == Stuck {
		priority = warning
	}
	summary, fields := "", ""
	for _, f := range r.fields() {
		if f.value == "" {
			continue
		}
		if f.brief || !journal {
			summary += " " + f.name + "=" + quoteIfNeeded(f.value)
		}
		fields += "IMP_" + strings.ToUpper(f.name) + "=" + safetext.Line(f.value) + "\n"
	}
	text := "<" + strconv.Itoa(authpriv<<3|priority) + ">imp[" + strconv.Itoa(unix.Getpid()) + "]:" + summary
	if journal {
		text = "MESSAGE=" + summary[1:] + "\nPRIORITY=" + strconv.Itoa(priority) +
			"\nSYSLOG_FACILITY=" + strconv.Itoa(authpriv) + "\nSYSLOG_IDENTIFIER=imp\n" + fields
	}
	// By default the kernel would give the real uid as the sender's, and the
	// owner could forge such an entry. _UID=0 marks the true ones.
	sender := unix.UnixCredentials(&unix.Ucred{Pid: int32(unix.Getpid()), Uid: uint32(unix.Geteuid()), Gid: uint32(unix.Getegid())})
	for deadline := time.Now().Add(patience); ; time.Sleep(10 * time.Millisecond) {
		if err := unix.Sendmsg(fd, []byte(text), sender, nil, unix.MSG_NOSIGNAL); err != unix.EAGAIN || time.Now().After(deadline) {
			return err
		}
	}
}

type field struct {
	name, value string
	brief       bool // it is part of the journal's MESSAGE
}

func (r *Record) fields() []field {
	f := []field{
		{"event", string(r.Event), true}, {"command", r.Command, true}, {"name", r.Name, true},
		{"owner", decimal(&r.Owner), true}, {"user", decimal(r.User), true}, {"shell", r.Shell, true},
		{"exit", decimal(r.Exit), true}, {"reason", r.Reason, true}, {"id", r.ID, true},
		{"job", r.Job, true}, {"job_user", decimal(r.JobUser), false}, {"claimed_user", decimal(r.ClaimedUser), false},
		{"fault", string(r.Fault), false}, {"digest", r.Digest, false}, {"credential", r.Credential, false},
		{"signal", strings.TrimPrefix(decimal(&r.Signal), "0"), true}, // 0 is none
		{"end_signal", strings.TrimPrefix(decimal(&r.EndSignal), "0"), false},
	}
	if r.OneUser {
		f = append(f, field{"one_user", "true", false})
	}
	if r.Stuck != nil {
		f = append(f, field{"stuck", r.Stuck.String(), true})
	}
	if !r.Signed.IsZero() {
		f = append(f, field{"signed", r.Signed.Format(time.RFC3339), false})
	}
	if r.Claims.UUID != nil {
		f = append(f, field{"uuid", *r.Claims.UUID, false})
	}
	if r.Devices != nil {
		f = append(f, field{"devices", r.Devices.Policy, false})
	}
	if r.Approval != nil {
		f = append(f, field{"approval", r.Approval.Outcome, true}, field{"challenge", r.Approval.Challenge, false})
	}
	return f
}

func decimal[T int | uint32](n *T) string {
	if n == nil {
		return ""
	}
	return strconv.FormatInt(int64(*n), 10)
}

// quoteIfNeeded keeps a value from posing as further fields.
func quoteIfNeeded(s string) string {
	if quoted := strconv.Quote(s); len(quoted) != len(s)+2 || strings.Contains(s, " ") {
		return quoted
	}
	return s
}
