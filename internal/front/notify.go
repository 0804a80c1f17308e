package front

import (
	"os"

	"github.com/coreos/go-systemd/v22/daemon"
)

// notify tells systemd, if it is listening. Only the main pid may, and that is us.
func (f *front) notify(state string) {
	socket, _ := f.Caller.LookupEnv("NOTIFY_SOCKET")
	if socket == "" {
		return
	}
	os.Setenv("NOTIFY_SOCKET", socket)
	if _, err := daemon.SdNotify(false, state); err != nil {
		f.log("warning: sd_notify failed: " + err.Error())
	}
}
