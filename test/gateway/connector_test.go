package gateway

import (
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"imp/internal/gateway/connector"
	"imp/internal/trail/scan"
	tb "imp/test/testbed"
)

func TestOnlyWhatIsSignedIsCertified(t *testing.T) {
	s := newSite(t)
	launch(t, tb.Guest.Sign(t, "{}"))
	tb.Run(t, tb.Owner.Command(tb.Imp, "run", "prolog"), "").OK(t)
	genuine := trail(t)[0]
	start := must(scan.Parse([]byte(genuine)))
	appendTrail(t,
		strings.Replace(genuine, `"user":61002`, `"user":61003`, 1),
		strings.Replace(genuine, start.Digest, strings.Repeat("0", 64), 1),
		strings.Replace(genuine, `"signed":"2`, `"signed":"1`, 1),
		strings.Replace(genuine, start.Credential, "", 1))
	tb.WriteFile(t, tb.ConfigFile, impConfig+"[sign]\nmax-ttl = 1\n", 0o644)
	time.Sleep(time.Until(start.Signed.Add(2 * time.Second))) // a backlog older than max-ttl

	all, ends := s.startReceiver(nil), s.startReceiver(nil)
	s.start(all.table("all") + ends.table("ends") + "events = [\"end\"]\nchecks = [\"verified\"]\n")
	want := []connector.Check{"verified", "verified", "unsigned", "unsigned", "failed", "failed", "failed", "failed"}
	posts := all.await(len(want))
	for i, p := range posts {
		d := decode[connector.Delivery](t, p.Body)
		verified := want[i] == connector.Verified
		if d.Check != want[i] || p.Header.Get("X-Imp-Check") != string(d.Check) || d.ID != p.id || strings.Contains(string(p.Body), "MUNGE:") ||
			(d.Certified != nil) != verified || (d.Name == "alice") != verified || (d.Fault != "") != (want[i] == connector.Failed) {
			t.Errorf("record %d came as %s", i, p.Body)
		}
		s.awaitLog("msg=delivered connector=all id=" + p.id + " check=" + string(d.Check) + ` status=200 content-digest="` + regexp.QuoteMeta(p.Header.Get("Content-Digest")))
	}
	first := decode[connector.Delivery](t, posts[0].Body)
	if *first.Certified != (connector.Certified{User: 61002, Digest: start.Digest, Signed: start.Signed}) || first.Reported.Shell != "/bin/true" {
		t.Errorf("got %s", posts[0].Body)
	}
	const input = `^sig1=\("@method" "@authority" "@path" "@query" "content-type" "content-digest" "x-state-id" "x-imp-check"\);created=\d+;keyid="%s";alg="ed25519"$`
	if got := posts[0].Header.Get("Signature-Input"); !regexp.MustCompile(fmt.Sprintf(input, s.key.ID())).MatchString(got) {
		t.Errorf("Signature-Input: %s", got)
	}
	s.expect(s.client("security"), "GET /v1/audit?id="+posts[0].id, "", 200, genuine)
	s.awaitLog("msg=withheld connector=ends id=" + posts[3].id)
	if got := ids(ends.received()); !slices.Equal(got, []string{start.ID + "-end"}) {
		t.Errorf("the filtered connector got %q", got)
	}
}

func TestTemplateInTimeldsForm(t *testing.T) {
	s := newSite(t, "--type", "rsa")
	r := s.startReceiver(nil)
	s.write("body.tmpl", `[{{.name}}, "{{.reported.event}} {{index .reported.args 0}}"]`)
	s.write("token", "Basic c2VjcmV0\n")
	s.start(r.table("prejournal") + "profile = \"timeld\"\ntemplate-file = \"body.tmpl\"\nauthorization-file = \"token\"\nevents = [\"start\"]\n")
	const hostile = "\", \"bob\", \"{{.id}}\n"
	launch(t, tb.Guest.Sign(t, "{}"), hostile)
	p := r.await(1)[0]
	if got := decode[[]string](t, p.Body); !slices.Equal(got, []string{"alice", "start " + hostile}) {
		t.Errorf("got %q", got)
	}
	if !strings.HasPrefix(p.Header.Get("Content-Digest"), "mh=uEi") || !slices.Contains(p.signature.Covered, "@request-target") ||
		p.signature.Algorithm != "rsa-v1_5-sha256" || p.Header.Get("Authorization") != "Basic c2VjcmV0" {
		t.Errorf("got %v", p.Header)
	}
	appendTrail(t, unsignedRecords(0, 1)...) // it has no args to index
	s.awaitLog(`msg="set aside" connector=prejournal id=0-start reason=.*body.tmpl`)
}

func TestBackoffKeepsTheOrder(t *testing.T) {
	s := newSite(t)
	elsewhere := s.startReceiver(nil)
	var tries atomic.Int32
	r := s.startReceiver(func(w http.ResponseWriter, _ post) {
		switch tries.Add(1) {
		case 1:
			w.Header().Set("Retry-After", "2")
			w.WriteHeader(429)
		case 2:
			w.Header().Set("Location", elsewhere.URL)
			w.WriteHeader(307)
		case 4:
			panic(http.ErrAbortHandler)
		case 5:
			w.WriteHeader(500)
		}
	})
	appendTrail(t, unsignedRecords(0, 3)...)
	s.start(r.table("billing"))
	posts := r.await(7)
	if got := strings.ReplaceAll(strings.Join(ids(posts), " "), "-start", ""); got != "0 0 0 1 1 1 2" {
		t.Errorf("the tries were %s", got)
	}
	if wait := posts[1].at.Sub(posts[0].at); wait < 2*time.Second || !posts[1].signature.Created.After(posts[0].signature.Created) {
		t.Errorf("tried again after %v, with a signature of %v", wait, posts[1].signature.Created)
	}
	if len(elsewhere.received()) > 0 {
		t.Error("a redirect was followed")
	}
}

func TestNothingIsLost(t *testing.T) {
	s := newSite(t)
	var down atomic.Bool
	var accepted atomic.Int64 // how many records, from the first on, have been accepted
	r := s.startReceiver(func(w http.ResponseWriter, p post) {
		var n int64
		fmt.Sscanf(p.id, "%d-start", &n)
		if down.Load() {
			w.WriteHeader(503)
		} else if !accepted.CompareAndSwap(n, n+1) && n > accepted.Load() {
			t.Errorf("%d came before %d", n, accepted.Load())
		}
	})
	written := 0
	write := func() {
		appendTrail(t, unsignedRecords(written, 200)...)
		written += 200
	}
	for _, rotation := range []string{"create", "compress", "copytruncate\ncompress", "compress\ndelaycompress"} {
		write()
		s.start(r.table("billing"))
		tb.Eventually(t, "half is through", func() bool { return accepted.Load() > int64(written-100) })
		down.Store(true)
		write()
		s.awaitLog("will try again")
		rotate(t, rotation)
		write()
		down.Store(false)
		tb.Eventually(t, "it is in the new file", func() bool { return accepted.Load() > int64(written-190) })
		s.stop(syscall.SIGKILL)
		write()
		rotate(t, rotation)
	}
	s.start(r.table("billing"))
	s.awaitLog(fmt.Sprintf("delivered connector=billing id=%d-start", written-1))
	if strings.Contains(s.log(), "id=0-start") {
		t.Fatal("the cursor did not outlast SIGKILL")
	}
	s.stop(syscall.SIGTERM)

	before := len(r.received())
	appendTrail(t, unsignedRecords(written, 1)...)
	s.start(r.table("billing"))
	if got := r.await(before + 1)[before].id; got != fmt.Sprint(written, "-start") {
		t.Errorf("after a clean stop, %s was repeated", got)
	}
}

func TestRefusedRecordsAreSetAsideAndResent(t *testing.T) {
	s := newSite(t)
	var mended atomic.Bool
	r := s.startReceiver(func(w http.ResponseWriter, p post) {
		if p.id != "0-start" && p.id != "3-start" && !mended.Load() {
			http.Error(w, "no\x1b[2J account\nlevel=INFO", http.StatusUnprocessableEntity)
		}
	})
	appendTrail(t, unsignedRecords(0, 3)...)
	appendTrail(t, "torn", unsignedRecords(3, 1)[0])
	s.start(r.table("billing"))
	s.awaitLog(`msg=skipped connector=billing reason=".*:4: torn(?s:.*)delivered connector=billing id=3-start`)
	s.stop(syscall.SIGTERM)
	command := func(args ...string) tb.Result {
		return s.run("", append([]string{"connector", args[0], "--config", "gateway.toml"}, args[1:]...)...)
	}
	status := command("status")
	if status.Status.ExitStatus() != 1 || !strings.Contains(status.Stdout, "last delivered 3-start, 2 set aside") ||
		!strings.Contains(status.Stdout, `1-start the receiver answered 422: no\x1b[2J account\nlevel=INFO`) ||
		strings.Contains(s.log(), "\x1b") || strings.Contains(s.log(), "\nlevel") {
		t.Errorf("got %+v", status)
	}
	command("resend", "billing", "../progress").Refused(t, "no record")
	command("resend", "other").Refused(t, "no connector")
	command("resend", "billing", "2-start").OK(t)
	s.start(r.table("billing"))
	tb.Eventually(t, "it is set aside anew", func() bool { return strings.Contains(command("status").Stdout, "2 set aside, 0 to send") })
	mended.Store(true)
	command("resend", "billing").OK(t)
	tb.Eventually(t, "all is sent", func() bool { return strings.Contains(command("status").Stdout, "0 set aside, 0 to send") })
	command("status").OK(t)
	if got := strings.ReplaceAll(strings.Join(ids(r.received()), " "), "-start", ""); got != "0 1 2 3 2 1 2" {
		t.Errorf("the receiver got %s", got)
	}

	appendTrail(t, `{"v":1,"event":"start","id":"../x\r\nX-Injected: 1"}`)
	s.awaitLog("set aside.*not fit for a header")
}

func TestASlowReceiverHoldsUpNoOther(t *testing.T) {
	s := newSite(t)
	release := make(chan struct{})
	defer close(release)
	stall := func(http.ResponseWriter, post) { <-release }
	stuck, timed, quick := s.startReceiver(stall), s.startReceiver(stall), s.startReceiver(nil)
	appendTrail(t, unsignedRecords(0, 50)...)
	s.start(stuck.table("a") + "timeout = 3600\n" + timed.table("b") + "timeout = 1\n" + quick.table("c"))
	quick.await(50)
	if got := ids(timed.await(2)); got[1] != "0-start" || len(stuck.received()) != 1 {
		t.Errorf("got %q, and %q", got, ids(stuck.received()))
	}
	if status := s.run("", "connector", "status", "--config", "gateway.toml", "b"); !strings.Contains(status.Stdout, "held up:") {
		t.Errorf("got %+v", status)
	}
	s.stop(syscall.SIGTERM)
}

func TestAConnectorWaitsForMunged(t *testing.T) {
	s := newSite(t)
	launch(t, tb.Guest.Sign(t, "{}"))
	r := s.startReceiver(nil)
	withoutMunged(t, func() { s.start(r.table("billing")).awaitLog("will try again.*munged is unavailable") })
	if p := r.await(1)[0]; p.Header.Get("X-Imp-Check") != "verified" || !strings.HasSuffix(p.id, "-start") {
		t.Errorf("got %s", p.Body)
	}
}

func TestAConnectorValidatesItsReceiver(t *testing.T) {
	s := newSite(t)
	s.certificate("receiver")
	s.certificate("other")
	r := s.newReceiver(nil)
	r.TLS = &tls.Config{Certificates: []tls.Certificate{must(tls.LoadX509KeyPair(s.path("receiver.crt"), s.path("receiver.key")))}}
	r.Config.ErrorLog = log.New(io.Discard, "", 0)
	r.StartTLS()
	appendTrail(t, unsignedRecords(0, 1)...)
	s.start(r.table("system") + r.table("wrong") + "ca-file = \"other.crt\"\n" + r.table("right") + "ca-file = \"receiver.crt\"\n")
	s.awaitLog("connector=system .*unknown authority")
	s.awaitLog("connector=wrong .*unknown authority")
	s.awaitLog("delivered connector=right")
	if got := ids(r.received()); len(got) != 1 {
		t.Errorf("got %q", got)
	}
}
