package blackbox

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"imp/internal/monitor/record"
	"imp/test/testbed"
)

func TestRecordsOfALaunch(t *testing.T) {
	ours(t)
	site(t)
	j := guest.Sign(t, "the secret jobspec")
	cut := strings.LastIndexByte(j, '.')
	running := begin(t, byHelper(t, shell(greet+"; cat; exit 3"), testbed.Input(j))).greeted()
	equal(t, events(t), "start")
	running.stdin.Close()
	running.wait()

	all := records(t)
	equal(t, events(t), "start end")
	host, _ := os.Hostname()
	for _, r := range all {
		equal(t, fmt.Sprintln(r.V, r.ID, r.Host, r.Owner, *r.User, r.Command, r.Shell, r.Args[0], r.Digest, r.Credential),
			fmt.Sprintln(1, all[0].ID, host, 61001, 61002, "exec", "/bin/sh", "-c", hex.EncodeToString([]byte(digest(j[:cut]))), j[cut+1:]))
		equal(t, time.Since(r.Time) < time.Hour && time.Since(r.Signed) < time.Hour, true)
	}
	end := all[1]
	equal(t, *end.Exit == 3 && end.Runtime > 0 && end.Usage.MaxRSSKiB > 0, true)
	lacks(t, read(testbed.AuditFile), "secret", b64("the secret jobspec"))
	// MUNGE's own tool can check it again. It calls the credential replayed.
	contains(t, run(t, other.Command("unmunge"), end.Credential).Stdout, "alice (61002)", "\x01"+digest(j[:cut]))
}

func TestRecordsOfRefusals(t *testing.T) {
	ours(t)
	site(t)
	launch(t, "junk")
	contains(t, lastRecord(t).Reason, "invalid json input")
	launch(t, testbed.Input(signByHand(t, owner, header("61002", ""), "")))
	equal(t, lastRecord(t).User, nil) // nothing shows that it was alice's
	equal(t, *lastRecord(t).ClaimedUser, guest.ID)
	run(t, impExec("/bin/echo", "x"), request(t))
	equal(t, *lastRecord(t).User, guest.ID)
	equal(t, lastRecord(t).ClaimedUser, nil)
	equal(t, events(t), "refuse refuse refuse")

	run(t, other.Command(imp, "exec", "id", "x"), request(t)).Refused(t)
	run(t, other.Command(imp, "run", "nosuch"), "").Refused(t)
	equal(t, len(records(t)), 3)
}

func TestTextInRecordsIsCappedAndInert(t *testing.T) {
	ours(t)
	site(t)
	const hostile = "\n{\"event\":\"end\"}\x1b[2J\u009b\u202e\x7f"
	r := run(t, impExec(hostile, hostile, strings.Repeat("é", 50000), "more"), claiming(t, "uuid|s"+strings.Repeat("u", 40000)+"|"))
	r.Refused(t, "not in allowed-shells")
	line := read(testbed.AuditFile)
	lacks(t, line+r.Stderr, "\x1b", "\u009b", "\u202e", "\x7f")
	record := lastRecord(t)
	equal(t, events(t)+record.Args[0], "refuse"+hostile)
	equal(t, record.Truncated && len(line) < 6000, true)
}

func TestNoRecordNoLaunch(t *testing.T) {
	ours(t)
	site(t)
	launches(t, request(t))
	before := read(testbed.AuditFile)
	if r := run(t, after("ulimit -f 1", shell("echo ran")), request(t)); r.Status == 0 { // root could raise it
		equal(t, events(t), "start end start end")
	} else {
		r.Refused(t, "audit", "file-size limit")
		equal(t, read(testbed.AuditFile), before)
	}
	for setup, phrase := range map[string]string{
		"mount -t tmpfs -o size=4k,mode=750 tmpfs /var/log/imp; head -c 4096 /dev/zero > /var/log/imp/filler": "no space left",
		"mount -t tmpfs -o ro,mode=750 tmpfs /var/log/imp":                                                    "read-only",
		"mount -t tmpfs -o mode=1777 tmpfs /var/log/imp":                                                      "bad file permissions",
		"mount -t tmpfs -o mode=750 tmpfs /var/log/imp; ln -s /run/tmp/victim " + testbed.AuditFile:           "symbolic link",
		"mount -t tmpfs -o mode=750 tmpfs /var/log/imp; mkfifo " + testbed.AuditFile:                          "not a regular file",
	} {
		run(t, inNamespace(setup, shell("echo ran")), request(t)).Refused(t, "cannot write the audit record", phrase)
	}
}

func TestRecordsStayWholeUnder200Launches(t *testing.T) {
	ours(t)
	site(t)
	input := write(t, testbed.TempDir(t)+"/input", request(t), 0o644)
	script := `for i in $(seq 200); do $1 exec /bin/sh -c true $3 < $2 & done; wait`
	r := run(t, owner.Command("sh", "-c", script, "sh", imp, input, strings.Repeat("x", 2000)), "")
	equal(t, r.OK(t)+r.Stderr, "")
	seen := map[string]string{}
	for _, r := range records(t) {
		seen[r.ID] += string(r.Event)
	}
	equal(t, len(seen), 200)
	for _, sequence := range seen {
		equal(t, sequence, "startend")
	}
}

func TestTornLineCostsOnlyItself(t *testing.T) {
	ours(t)
	site(t)
	const torn = `{"v":1,"event":"sta`
	must(t, os.WriteFile(testbed.AuditFile, []byte(torn), 0o640))
	launches(t, request(t))
	lines := strings.Split(read(testbed.AuditFile), "\n")
	equal(t, len(lines), 4)
	equal(t, lines[0], torn)
	var start record.Record
	must(t, json.Unmarshal([]byte(lines[1]), &start))
	equal(t, start.Event, record.Start)
}

func TestLogrotateAndWhoMayRead(t *testing.T) {
	ours(t)
	site(t)
	testbed.Configure(t, "[audit]\npath = \""+testbed.AuditFile+"\"\nsync = true\n")
	must(t, os.Chown("/var/log/imp", 0, int(other.ID)))
	must(t, os.Chmod("/var/log/imp", 0o750))
	defer os.Chown("/var/log/imp", 0, 0)
	j := start(t, after("umask 777", shell(greet+"; cat")))
	groupMayRead := func() {
		var st syscall.Stat_t
		must(t, syscall.Stat(testbed.AuditFile, &st))
		equal(t, fmt.Sprintf("%d %d %o", st.Uid, st.Gid, st.Mode&0o777), "0 61003 640")
	}
	groupMayRead()

	run(t, testbed.Root.Command("logrotate", "--force", "--state", "/dev/null", "/etc/logrotate.d/imp"), "").OK(t)
	defer os.Remove(testbed.AuditFile + ".1")
	j.stdin.Close()
	j.wait()
	equal(t, events(t), "end")
	groupMayRead()
	contains(t, read(testbed.AuditFile+".1"), `"event":"start"`)
}

// listen stands where a log daemon would.
func listen(t *testing.T, path string) *net.UnixConn {
	write(t, path, "", 0o600)
	must(t, os.Remove(path))
	conn, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: path})
	must(t, err)
	must(t, conn.SetDeadline(time.Now().Add(testbed.Patience)))
	t.Cleanup(func() { conn.Close() })
	return conn
}

func nextEntry(t *testing.T, log *net.UnixConn) string {
	buf := make([]byte, 8192)
	n, err := log.Read(buf)
	must(t, err)
	return string(buf[:n])
}

// flood fills the queue of the socket at path. Each sender has a buffer of its own.
func flood(t *testing.T, path string) {
	for full := false; !full; {
		fd, err := syscall.Socket(syscall.AF_UNIX, syscall.SOCK_DGRAM|syscall.SOCK_CLOEXEC, 0)
		must(t, err)
		full = syscall.Sendto(fd, []byte("x"), syscall.MSG_DONTWAIT, &syscall.SockaddrUnix{Name: path}) == syscall.EAGAIN
		syscall.Close(fd)
	}
}

func TestRecordsNameTheFluxJob(t *testing.T) {
	ours(t)
	withCommand(t, "exit 1")
	journal := listen(t, "/run/systemd/journal/socket")
	run(t, impExec("/bin/sh", "-c", ":", "18446744073709551615"), request(t)).OK(t)
	contains(t, read(testbed.AuditFile), `"job":"18446744073709551615"`)
	contains(t, nextEntry(t, journal), "IMP_JOB=18446744073709551615\n")
	for _, id := range []string{"685047283712", "ƒJziHPm1", "fJziHPm1", "0x9f80000000"} {
		run(t, withEnv(impRun("prolog"), "FLUX_JOB_ID="+id, "FLUX_JOB_USERID=61002"), "")
		equal(t, fmt.Sprint(lastRecord(t).Job, " ", *lastRecord(t).JobUser), "685047283712 61002")
		nextEntry(t, journal)
	}
	for _, id := range []string{"", "ƒ", "f0", "-1", "18446744073709551616", "fzzzzzzzzzzzz"} {
		run(t, withEnv(impRun("prolog"), "FLUX_JOB_ID="+id, "FLUX_JOB_USERID=alice"), "")
		equal(t, lastRecord(t).Job == "" && lastRecord(t).JobUser == nil, true)
	}
}

func TestSyslogWhereThereIsNoJournal(t *testing.T) {
	ours(t)
	site(t)
	syslog := listen(t, "/dev/log")
	run(t, other.Command(imp, "exec", "x user=0\n", "x"), "").Refused(t)
	contains(t, nextEntry(t, syslog), "<84>imp[", `event=refuse command=exec owner=61003 shell="x user=0\n" reason="user bob not in allowed-users list"`)
}

func TestStuckLogDaemonHoldsUpNothing(t *testing.T) {
	ours(t)
	site(t)
	for _, path := range []string{"/dev/log", "/run/systemd/journal/socket"} {
		listen(t, path)
		flood(t, path)
		launches(t, request(t))
	}
}
