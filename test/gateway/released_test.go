package gateway

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"imp/internal/gateway/httpsig"
	"imp/internal/glome"
	tb "imp/test/testbed"
)

// releasedSite has the files that release 57da5ae wrote in the testbed, and a
// munged with the key of that run. The keys guard nothing. Never write these
// files anew: a later release gets a folder of its own.
func releasedSite(t *testing.T) *site {
	s, munged := newSite(t), tb.NewMunged(t)
	munged.Stop()
	t.Cleanup(func() { tb.Run(t, tb.Root.Command("sh", "-c", "rm -rf /var/lib/imp/*"), "").OK(t) })
	tb.Run(t, tb.Root.Command("sh", "-euc", `cd "$1"
cp -r "$2"/. .
cat munge.key > "$(dirname "$3")/key"
cp -r once/. /var/lib/imp
install -m 640 -g imp-audit audit.jsonl "$4"
chgrp imp-gateway *.pem *.json; chmod 640 *.pem *.json approver.key
chown -R imp-gateway: state; chmod -R u+w state`, "sh", s.dir, tb.Checkout()+"/test/gateway/testdata/57da5ae", munged.Socket, tb.AuditFile), "").OK(t)
	tb.Must(t, munged.Start())
	settings := strings.Replace(impConfig, `["/bin/true"]`, `["`+tb.Shell+`"]`, 1)
	tb.WriteFile(t, tb.ConfigFile, settings+fmt.Sprintf("[sign]\nmax-ttl = 4000000000\n[sign.munge]\nsocket-path = %q\n", munged.Socket), 0o644)
	s.key = must(httpsig.ParsePublicKey([]byte(s.read("gateway.pub"))))
	return s
}

func (s *site) read(name string) string { return string(must(os.ReadFile(s.path(name)))) }

func TestReleasedRequestsAndOnceState(t *testing.T) {
	s := releasedSite(t)
	type header struct {
		UserID, Recipient    int
		Shell, Expires, UUID string
		Once                 bool
	}
	got := decode[struct{ Header header }](t, []byte(s.run("", "inspect", "--json", "used-expires.J").OK(t))).Header
	if want := (header{61002, 61001, tb.Shell, "2126-11-26T19:56:22Z", "c8b50aec-bebf-4548-ab7c-16fd00eeef1d", true}); got != want {
		t.Errorf("the header is %+v", got)
	}
	launch := func(name string) tb.Result {
		return tb.Run(t, tb.Owner.Command(tb.Client, "exec"), s.read(name))
	}
	if out := launch("unused.J").OK(t); out != "café\n" {
		t.Errorf("the job printed %q", out)
	}
	for _, name := range []string{"used.J", "used-expires.J", "unused.J"} {
		launch(name).Refused(t, "launched on this node already")
	}
}

func TestReleasedConnectorState(t *testing.T) {
	const first, second = "b3b25c44627cb74cf3a2b23a15044f78", "9fd2748da8dded2a9f99f74f60591e92"
	s := releasedSite(t)
	r := s.startReceiver(nil)
	s.write("gateway.toml", baseConfig+r.table("billing"))
	status := s.run("", "connector", "status", "--config", "gateway.toml").Stdout
	for _, want := range []string{"last delivered " + second + "-start, 1 set aside, 1 to send again", "held up: the receiver answered 503", first + "-start the receiver answered 422: no such account"} {
		if !strings.Contains(status, want) {
			t.Errorf("%q is missing from:\n%s", want, status)
		}
	}
	s.start(r.table("billing"))
	r.await(2)
	s.run("", "connector", "resend", "--config", "gateway.toml", "billing").OK(t)
	posts := r.await(3)
	if got := ids(posts); !slices.Equal(got, []string{first + "-end", second + "-end", first + "-start"}) {
		t.Errorf("the receiver got %q", got)
	}
	for _, p := range posts {
		if p.Header.Get("X-Imp-Check") != "verified" {
			t.Errorf("got %s", p.Body)
		}
	}
}

func TestReleasedKeys(t *testing.T) {
	s := releasedSite(t)
	s.run("", "verify-http", "--key", "gateway.pub", "answer.http").OK(t)
	for _, pair := range [][2]string{{"key.pem", "gateway.pub"}, {"rsa.pem", "rsa.pub"}, {"ecdsa.pem", "ecdsa.pub"}} {
		s.write("key.pem", s.read(pair[0]))
		s.start("")
		s.run("", "request", "--key", pair[1], "--client-key", "security.json", s.url("/v1/audit")).OK(t)
		verdict := s.run("", "request", "--key", pair[1], "--client-key", "portal.json", "--verify", "unused.J", s.url("/v1/verify")).OK(t)
		if !strings.HasSuffix(s.read("answer.http"), "\r\n\r\n"+verdict) {
			t.Errorf("the verdict is now %s", verdict)
		}
		s.stop(syscall.SIGTERM)
	}
	tb.NeedGLOME(t)
	challenge := must(glome.NewChallenge(must(glome.ParsePublicKey(s.read("approver.pub"))), glome.Message{HostID: "h", Action: "a"}, glome.Options{}))
	tb.Must(t, challenge.Check(s.run("", "approve", "--yes", "--key", "approver.key", challenge.String()).OK(t), glome.CodeLength))
}
