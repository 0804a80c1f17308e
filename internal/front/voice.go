package front

import (
	"os"

	"github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"

	"imp/internal/safetext"
)

// writeLine does without os.File, for which a broken pipe would be fatal.
func writeLine(fd int, text string) {
	for rest := []byte(text + "\n"); len(rest) > 0; {
		switch n, err := unix.Write(fd, rest); err {
		case nil:
			rest = rest[n:]
		case unix.EAGAIN, unix.EINTR:
			unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLOUT}}, -1)
		default:
			return // there is nowhere else to say it
		}
	}
}

func (f *front) log(text string) { writeLine(unix.Stderr, f.Name+": "+safetext.Line(text)) }

func (f *front) debug(lines ...string) {
	f.debugLog = append(f.debugLog, lines...)
	if f.debugging {
		for _, line := range f.debugLog {
			f.log("debug: " + line)
		}
		f.debugLog = nil
	}
}

// lastWord says why the front is about to end.
func (f *front) lastWord(text string) {
	f.log(text)
	f.notify("", text)
}

func (f *front) notifyReady(status string)    { f.notify(daemon.SdNotifyReady+"\n", status) }
func (f *front) notifyStopping(status string) { f.notify(daemon.SdNotifyStopping+"\n", status) }

// notify tells systemd, if it is listening. Only a unit's main pid may, and that is us.
func (f *front) notify(state, status string) {
	socket, _ := f.Caller.LookupEnv("NOTIFY_SOCKET")
	if socket == "" {
		return
	}
	err := os.Setenv("NOTIFY_SOCKET", socket) // the runtime has none of the caller's variables
	if err == nil {
		_, err = daemon.SdNotify(false, state+"STATUS="+safetext.Cut(safetext.Line(status), 1024))
	}
	if err != nil {
		f.log("warning: sd_notify failed: " + err.Error())
	}
}
