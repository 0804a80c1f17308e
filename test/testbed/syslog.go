package testbed

import (
	"io"
	"log"
	"net"
	"os"
)

// StartSyslog gives the node a /dev/log that keeps nothing, so that doctor finds it healthy.
func StartSyslog() {
	socket, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: "/dev/log"})
	if err == nil {
		err = os.Chmod("/dev/log", 0o666)
	}
	if err != nil {
		log.Fatal(err)
	}
	go io.Copy(io.Discard, socket)
}
