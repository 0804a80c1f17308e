package signature_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"reflect"
	"strings"
	"testing"
	"time"

	"imp/internal/cli/signing"
	"imp/internal/envelope"
	"imp/signature"
	tb "imp/test/testbed"
)

func TestMain(m *testing.M) { tb.Main(m) }

func script(t *testing.T, dir, text string) string {
	t.Helper()
	cmd := exec.Command("sh", "-euc", text, "sh", tb.Checkout())
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "CGO_ENABLED=1", "GOWORK=off")
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	return string(output)
}

func TestAnotherModuleSignsAJobThatLaunches(t *testing.T) {
	dir := tb.TempDir(t)
	script(t, dir, `
cp "$1/signature/testdata/portal/main.go" "$1/go.sum" .
go mod init example.org/portal
go mod edit -require imp@v0.0.0 -replace imp="$1"
go build -mod=mod -trimpath -buildvcs=false`)
	tb.Configure(t, fmt.Sprintf("[exec]\nallowed-users = [\"flux\", \"bob\"]\nallowed-shells = [%q]\n", tb.Shell))
	j := tb.Run(t, tb.Guest.Command(dir+"/portal", tb.Shell), `{"version": 1, "tasks": [{"command": ["id", "-un"]}]}`).OK(t)
	launch := func(owner tb.User) tb.Result {
		return tb.Run(t, owner.Command(tb.Imp, "exec", tb.Shell, "job"), tb.Input(j))
	}
	launch(tb.Other).Refused(t, "recipient")
	if got := launch(tb.Owner).OK(t); got != "alice\n" {
		t.Errorf("the job printed %q", got)
	}
	launch(tb.Owner).Refused(t, "once")
}

func TestItIsNotInTheSetuidProgram(t *testing.T) {
	linked := script(t, tb.Checkout(), "go list -deps ./cmd/imp")
	if !strings.Contains(linked, "imp/internal/envelope\n") || strings.Contains(linked, "imp/signature") || strings.Contains(linked, "imp/internal/cli") {
		t.Errorf("cmd/imp links:\n%s", linked)
	}
}

func TestNoInternalTypeShows(t *testing.T) {
	var visit func(reflect.Type)
	visit = func(typ reflect.Type) {
		switch kind := typ.Kind(); {
		case strings.Contains(typ.PkgPath(), "imp/internal"):
			t.Errorf("%v is exposed", typ)
		case kind == reflect.Pointer || kind == reflect.Slice:
			visit(typ.Elem())
		case kind == reflect.Struct:
			for field := range typ.Fields() {
				if field.IsExported() {
					visit(field.Type)
				}
			}
		case kind == reflect.Func:
			for in := range typ.Ins() {
				visit(in)
			}
			for out := range typ.Outs() {
				visit(out)
			}
		}
	}
	visit(reflect.TypeOf(signature.Parse))
	for method := range reflect.TypeFor[*signature.Realm]().Methods() {
		visit(method.Type)
	}
}

func TestWhatIsSignedComesBack(t *testing.T) {
	want := signature.Request{Payload: []byte("\ufeffany\x00bytes\xe9\r\n"), Claims: signature.Claims{
		Recipient: new(uint32(1<<32 - 2)), Shell: "/bin/ƒ", Expires: time.Unix(1<<33, 0).UTC(), UUID: "u", Once: true,
	}}
	j, err := signature.Realm{}.Sign(want.Payload, want.Claims)
	tb.Must(t, err)
	got, err := signature.Realm{}.Verify(j + "\r\n")
	tb.Must(t, err)
	if !reflect.DeepEqual(got.Request, want) || time.Since(got.Signed).Abs() > time.Hour || len(got.Digest) != 64 {
		t.Errorf("got %+v", got)
	}
	theirs, err := signature.Realm{}.Verify(tb.Guest.Sign(t, "from imp-client"))
	if err != nil || theirs.UserID != tb.Guest.ID || string(theirs.Payload) != "from imp-client" {
		t.Errorf("got %+v, %v", theirs, err)
	}
}

func TestVerifyRefuses(t *testing.T) {
	tb.Configure(t, "[sign]\nallowed-types = [\"munge\", \"none\"]\n")
	sign := func(s signing.Signer, claims envelope.Claims) string {
		j, err := s.Sign([]byte("hello"), claims)
		tb.Must(t, err)
		return string(j)
	}
	root, foreign := signing.Signer{Mechanism: envelope.Munge}, signing.Signer{Mechanism: envelope.Munge}
	foreign.Munge.Socket = tb.NewMunged(t).Socket
	for cause, j := range map[string]string{
		"HEADER.PAYLOAD":     "junk",
		"hash mismatch":      strings.Replace(sign(root, envelope.Claims{}), ".aGVs", ".aGVt", 1),
		"Invalid credential": sign(foreign, envelope.Claims{}),
		"uid mismatch":       sign(signing.Signer{Mechanism: envelope.Munge, UserID: 7}, envelope.Claims{}),
		"none not allowed":   sign(signing.Signer{Mechanism: envelope.None}, envelope.Claims{}),
		"claim expires":      sign(root, envelope.Claims{Expires: new(time.Now().Add(-time.Minute))}),
		"is not a uid":       sign(root, envelope.Claims{Recipient: new(int64(1<<32 + 7))}),
		"is empty":           sign(root, envelope.Claims{Shell: new("")}),
	} {
		got, err := signature.Realm{}.Verify(j)
		if got != nil || err == nil || !strings.Contains(err.Error(), cause) || errors.Is(err, signature.ErrUnavailable) {
			t.Errorf("%s: got %+v, %v", cause, got, err)
		}
	}
}

func TestAZeroFieldFollowsTheSite(t *testing.T) {
	munged := tb.NewMunged(t)
	tb.Configure(t, fmt.Sprintf("[sign]\nmax-ttl = 1\n[sign.munge]\nsocket-path = %q\n", munged.Socket))
	j, err := signature.Realm{}.Sign(nil, signature.Claims{})
	tb.Must(t, err)
	got, err := signature.Realm{Socket: munged.Socket, MaxTTL: time.Hour}.Verify(j)
	tb.Must(t, err)
	time.Sleep(time.Until(got.Signed.Add(2 * time.Second)))
	if _, err := (signature.Realm{}).Verify(j); err == nil || !strings.Contains(err.Error(), "max-ttl") {
		t.Errorf("an old J gave %v", err)
	}
	if _, err := (signature.Realm{Socket: "/run/nosuch"}).Verify(j); !errors.Is(err, signature.ErrUnavailable) {
		t.Errorf("an absent munged gave %v", err)
	}
}
