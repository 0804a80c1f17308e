package gateway

import (
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"

	"imp/internal/gateway/hmacauth"
	tb "imp/test/testbed"
)

func (s *site) request(stdin string, args ...string) tb.Result {
	s.t.Helper()
	return s.run(stdin, append([]string{"request", "--key", "gateway.pub"}, args...)...)
}

func TestKeygen(t *testing.T) {
	s := newSite(t)
	s.run("", "keygen", "gateway", "key.pem").Refused(t, "never overwritten")
	s.run("", "keygen", "gateway", "--type", "dsa", "new.pem").Failed(t, 2, "--type")
	s.run("", "keygen", "client", "a:b").Failed(t, 2, "no colon")
	s.run("", "keygen", "client", "a", "--add-to", "key.pem").Refused(t, "key.pem: line 1")
	var all sync.WaitGroup
	for n := range 8 {
		all.Go(func() {
			tb.Root.Command(tb.Client, "keygen", "client", fmt.Sprint(n), "--add-to", s.path("clients.json")).Run()
		})
	}
	all.Wait()
	if got := must(hmacauth.ParseKeys(must(os.ReadFile(s.path("clients.json"))))).Identities(); len(got) != 10 {
		t.Errorf("the identities are %q", got)
	}
	tb.Must(t, os.RemoveAll("/etc/flux/imp-gateway"))
	s.run("", "keygen", "gateway", "/etc/flux/imp-gateway/key.pem").OK(t)
	tb.Run(t, service.Command(tb.Client, "serve", "--check"), "").OK(t)
	home := "/run/home/alice/"
	tb.Run(t, tb.Guest.Command("sh", "-euc", `"$0" keygen gateway "$1/key"; "$0" keygen client me > "$1/me"`, tb.Client, home), "").OK(t)
	for path, want := range map[string]os.FileMode{s.path("key.pem"): 0o640, s.path("clients.json"): 0o640, home + "key": 0o600, home + "me": 0o600} {
		info := must(os.Stat(path))
		if info.Mode() != want || (int(info.Sys().(*syscall.Stat_t).Gid) == serviceGroup) != (want == 0o640) {
			t.Errorf("%s has mode %v, or the wrong group", path, info.Mode())
		}
		os.Remove(path)
	}
}

func TestRequestAndVerifyHTTP(t *testing.T) {
	s := newSite(t).start("")
	j := tb.Guest.Sign(t, "{}", "--shell", "/bin/\u202e\u009b")
	out := s.request(j+"\n", "--client-key", "portal.json", "--verify", "-", "--save", "answer", s.url("/v1/verify")).OK(t)
	if !strings.Contains(out, `"name":"alice"`) || !strings.Contains(out, `"/bin/\u202e\u009b"`) {
		t.Errorf("got %q", out)
	}
	if got := s.request("", s.url("/publicKey")).OK(t); got != string(s.key.PEM()) {
		t.Errorf("got %q", got)
	}
	s.request(`{"J":"x"}`, "--client-key", "clients.json", "--identity", "portal", "--data", "-", s.url("/v1/verify")).Refused(t, "422", "decode error")
	s.request("", "--client-key", "clients.json", s.url("/v1/audit")).Refused(t, "--identity")
	s.request("", s.url("/v1/audit")).Refused(t, "400", "--client-key")
	s.write("other.pub", s.run("", "keygen", "gateway", "other.pem").OK(t))
	s.run("", "request", "--key", "other.pub", s.url("/healthz")).Refused(t, "cannot be trusted", "another key")

	if got := s.run("", "verify-http", "--key", "gateway.pub", "answer").OK(t); !strings.HasPrefix(got, "verified: keyid="+s.key.ID()) {
		t.Errorf("got %q", got)
	}
	saved := string(must(os.ReadFile(s.path("answer"))))
	s.run("", "verify-http", "--key", "other.pub", "answer").Refused(t, "another key")
	s.run(strings.Replace(saved, "alice", "carol", 1), "verify-http", "--key", "gateway.pub", "-").Refused(t, "Content-Digest")
	s.run(strings.Replace(saved, "200 OK", "422 No", 1), "verify-http", "--key", "gateway.pub", "-").Refused(t, "does not match")
	s.run(out, "verify-http", "--key", "gateway.pub", "-").Refused(t, "not an HTTP message")
}

func TestRequestRefusesAnotherCallsAnswer(t *testing.T) {
	s := newSite(t).start("")
	genuine := must(s.client("portal").Call("POST", s.url("/v1/verify"), []byte(tb.Input(tb.Guest.Sign(t, "{}")))))
	replayer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/v1/verify" {
			maps.Copy(w.Header(), genuine.Header)
		}
		w.Write(genuine.Body)
	}))
	defer replayer.Close()
	s.request(tb.Other.Sign(t, "{}"), "--client-key", "portal.json", "--verify", "-", replayer.URL+"/v1/verify").Refused(t, "answer to another request")
	s.request("", replayer.URL+"/unsigned").Refused(t, "not signed")
}

func TestTLS(t *testing.T) {
	s := newSite(t)
	s.certificate("tls")
	s.start("tls-cert = \"tls.crt\"\ntls-key = \"tls.key\"\n")
	url := "https://" + s.address + "/v1/audit"
	call := func(flags ...string) tb.Result {
		return s.request("", append(flags, "--client-key", "security.json", url)...)
	}
	call("--ca-file", "tls.crt").OK(t)
	call().Refused(t, "unknown authority", "--ca-file")
	expectAnswer(t, s.send(getHealth+"\r\n"), 400, "use https")
	s.certificate("tls")
	call("--ca-file", "tls.crt").Refused(t, "unknown authority")
	s.reload()
	call("--ca-file", "tls.crt").OK(t)
}

func TestServeRefusesBadSettings(t *testing.T) {
	s := newSite(t)
	s.certificate("tls")
	r := s.startReceiver(nil)
	refused := func(settings string, phrases ...string) {
		t.Helper()
		s.write("gateway.toml", settings)
		tb.Run(t, s.serveCommand(), "").Refused(t, phrases...)
	}
	with := func(old, changed string) string { return strings.Replace(baseConfig, old, changed, 1) + rolesConfig }
	refused(with("key.pem", "absent.pem"), "signing-key", "hint: imp-client keygen gateway")
	refused(with("clients.json", "absent.json"), "client-keys", "hint: imp-client keygen client")
	refused(with(`"key.pem"`, "\"tls.key\"\ntls-key = \"tls.key\"\ntls-cert = \"tls.crt\""), "same key as tls-key")
	refused(baseConfig+`signing-algorithm = "rsa-pss-sha512"`, "signing-key", "not with")
	s.write("typo.tmpl", "{{.reported.shel}}")
	refused(baseConfig+r.table("a")+`template-file = "typo.tmpl"`, "connector a", `"shel"`)
	tb.Must(t, os.Chmod(s.path("key.pem"), 0o644))
	refused(baseConfig, "open to every user", "chmod")
	tb.Must(t, os.Chmod(s.path("key.pem"), 0o640))

	s.start(r.table("a"))
	tb.Run(t, s.serveCommand(), "").Refused(t, "another gateway is using")
	tb.Run(t, s.serveCommand("--check"), "").OK(t)
	refused(with("127.0.0.1:0", s.address), "address already in use")
	s.stop(syscall.SIGTERM)
	s.write("state/connector/a/progress.json", `{"v":2}`)
	refused(baseConfig+r.table("a"), "progress.json is of version 2")
	s.write("state/connector/a/progress.json", `{"v":1,"cursor":"x"}`)
	refused(baseConfig+r.table("a"), "progress.json is damaged")
	tb.Must(t, os.Chmod(tb.ConfigFile, 0o600))
	refused(baseConfig+r.table("a"), "nothing to follow", "[audit] path")
	s.write("gateway.toml", baseConfig)
	if check := tb.Run(t, s.serveCommand("--check"), ""); !strings.Contains(check.Stderr, "is not applied") {
		t.Errorf("got %+v", check)
	}
}
