package gateway

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"imp/internal/cli/signing"
	"imp/internal/envelope"
	"imp/internal/gateway"
	"imp/internal/gateway/hmacauth"
	"imp/internal/trail/scan"
	tb "imp/test/testbed"
)

const postVerify = "POST /v1/verify"

func TestVerify(t *testing.T) {
	s := newSite(t).start("")
	portal := s.client("portal")
	before := time.Now().Truncate(time.Second)
	j := tb.Guest.Sign(t, "{}", "--recipient", "flux", "--shell", "/bin/true")
	v := decode[gateway.Verdict](t, s.expect(portal, postVerify, tb.Input(j), 200, `"user":61002,"name":"alice"`))
	digest := fmt.Sprintf("%x", sha256.Sum256([]byte(j[:strings.LastIndex(j, ".")])))
	if v.Digest != digest || v.Signed.Before(before) || v.Signed.After(time.Now()) || *v.Claims.Recipient != 61001 || *v.Claims.Shell != "/bin/true" {
		t.Errorf("got %+v", v)
	}
	s.awaitLog("msg=verified client=portal user=61002 digest=" + digest)
	s.expect(portal, postVerify, tb.Input(j), 200, "alice")
	s.expect(portal, postVerify, tb.Input(tb.User{ID: 61999}.Sign(t, strings.Repeat("x", 1<<20))), 200, `"user":61999,"signed"`)

	foreign := signing.Signer{Mechanism: envelope.Munge, Munge: realmAt(tb.NewMunged(t).Socket)}
	forged := signing.Signer{Mechanism: envelope.Munge, UserID: 61002, Munge: realmAt("")}
	expired := signing.Signer{Mechanism: envelope.Munge, Munge: realmAt("")}
	for reason, bad := range map[string]string{
		"hash mismatch":      strings.Replace(j, ".e30=.", ".W10=.", 1),
		"decode error":       "nonsense",
		"Invalid credential": string(must(foreign.Sign(nil, envelope.Claims{}))),
		"uid mismatch":       string(must(forged.Sign(nil, envelope.Claims{}))),
		"claim expires":      string(must(expired.Sign(nil, envelope.Claims{Expires: new(before.Add(-time.Minute))}))),
	} {
		s.expect(portal, postVerify, tb.Input(bad), 422, reason)
	}
	for _, body := range []string{"", "[]", `{"J":1}`, `{"j":"x"}`} {
		s.expect(portal, postVerify, body, 400, "invalid json input")
	}
}

func TestVerifyFollowsTheIMPsConfig(t *testing.T) {
	s := newSite(t).start("")
	portal, j := s.client("portal"), tb.Input(tb.Guest.Sign(t, "{}"))
	signed := time.Now()
	tb.Configure(t, impConfig+"[sign]\nallowed-types = [\"munge\", \"none\"]\n[exec.revoked]\nalice = 2999-01-01T00:00:00Z\n")
	s.reload()
	s.expect(portal, postVerify, j, 422, "revoked")
	for _, uid := range []int64{0, int64(service.ID)} {
		none := must(signing.Signer{Mechanism: envelope.None, UserID: uid}.Sign(nil, envelope.Claims{}))
		s.expect(portal, postVerify, tb.Input(string(none)), 422, "mechanism=none")
	}
	tb.Configure(t, impConfig+"[sign]\nmax-ttl = 1\n")
	s.reload()
	time.Sleep(time.Until(signed.Add(2 * time.Second)))
	s.expect(portal, postVerify, j, 422, "max-ttl exceeded")
}

func TestVerifyWithoutMunged(t *testing.T) {
	s := newSite(t).start("")
	portal, j := s.client("portal"), tb.Input(tb.Guest.Sign(t, "{}"))
	s.expect(portal, postVerify, j, 200, "alice")
	withoutMunged(t, func() { s.expect(portal, postVerify, j, 503, "munged is unavailable") })
	s.expect(portal, postVerify, j, 200, "alice")
}

func TestWhoMayCall(t *testing.T) {
	s := newSite(t).start("")
	open, wrong, unknown := s.client(""), s.client("portal"), s.client("portal")
	wrong.Signer.Secret, unknown.Signer.Identity = "a guess at the secret", "nobody"
	s.expect(open, "GET /healthz", "", 200, `"ok"`)
	s.expect(open, "HEAD /healthz", "", 200, "")
	s.expect(open, "GET /publicKey", "", 200, string(s.key.PEM()))
	s.expect(open, "GET /v1/audit", "", 400, "missing header Authorization")
	s.expect(open, "GET /v1/../v1/audit", "", 404, "no such route")
	s.expect(open, "GET /v1/verify", "", 405, "POST")
	s.expect(s.client("portal"), "GET /v1/audit", "", 403, "lacks the role audit")
	s.expect(s.client("security"), postVerify, "{}", 403, "lacks the role verify")
	if a, b := s.expect(wrong, postVerify, "{}", 401, ""), s.expect(unknown, postVerify, "{}", 401, ""); !slices.Equal(a, b) {
		t.Errorf("a wrong secret gets %s, an unknown identity %s", a, b)
	}
	if got := must(wrong.Call("GET", s.url("/v1/audit"), nil)).Header.Get("WWW-Authenticate"); got != hmacauth.Scheme {
		t.Errorf("the challenge is %q", got)
	}
	sha512 := s.client("security")
	sha512.Signer.Digest = hmacauth.SHA512
	s.expect(sha512, "GET /v1/%61udit?limit=%31", "", 200, "records")
}

func TestSkewAndAdditionalHeaders(t *testing.T) {
	s := newSite(t).start("[hmac]\nskew = 60\nheaders = [\"X-Tenant\"]\n")
	c := s.client("security")
	c.Header = http.Header{"X-Tenant": {"b", "a"}}
	s.expect(c, "GET /v1/audit", "", 401, "wrong signature")
	c.Signer.Headers = []string{"x-tenant"}
	s.expect(c, "GET /v1/audit", "", 200, "records")
	late := must(http.NewRequest("GET", s.url("/v1/audit"), nil))
	tb.Must(t, c.Signer.Sign(late, nil, time.Now().Add(-2*time.Minute)))
	expectResponse(t, must(c.HTTP.Do(late)), 401, "more than 60 s")
}

func TestReload(t *testing.T) {
	s := newSite(t).start("")
	old := s.client("security")
	s.addClient("security")
	fresh := s.client("security")
	s.expect(fresh, "GET /v1/audit", "", 401, "")
	s.write("gateway.toml", baseConfig+"[roles]\naudit = [\"security\", \"portal\"]\n[limits]\nrequests = 3\n")
	s.reload()
	s.awaitLog("need a restart")
	s.expect(old, "GET /v1/audit", "", 200, "")
	s.expect(fresh, "GET /v1/audit", "", 200, "")
	s.expect(s.client("portal"), "GET /v1/audit", "", 200, "")

	s.write("clients.json", "{")
	s.reload()
	s.awaitLog("reload failed.*clients.json: line 1")
	s.expect(old, "GET /v1/audit", "", 200, "")

	s.write("clients.json", string(must(os.ReadFile(s.path("security.json")))))
	s.write("gateway.toml", "broken")
	s.reload()
	s.expect(old, "GET /v1/audit", "", 401, "")
	s.expect(fresh, "GET /v1/audit", "", 200, "")
}

func TestAuditPagesAcrossRotation(t *testing.T) {
	s := newSite(t).start("")
	security := s.client("security")
	s.expect(security, "GET /v1/audit", "", 200, `{"records":[],"cursor":"","more":false}`)
	launch(t, tb.Guest.Sign(t, "{}"), "<a&b>")
	appendTrail(t, unsignedRecords(0, 5)...)
	want := trail(t)
	appendTrail(t, `{"v":1,"eve`)

	var got, damage []string
	page := gateway.Page{More: true}
	for n := 0; page.More; n++ {
		page = decode[gateway.Page](t, s.expect(security, "GET /v1/audit?limit=3&cursor="+page.Cursor.String(), "", 200, ""))
		for _, record := range page.Records {
			got = append(got, string(record))
		}
		if damage = append(damage, page.Damage...); n < 2 {
			rotate(t, "compress")
			more := unsignedRecords(10+2*n, 2)
			appendTrail(t, more...)
			want = append(want, more...)
		}
	}
	if !slices.Equal(got, want) || len(damage) != 1 || !strings.Contains(damage[0], ":8: torn") {
		t.Errorf("got %q\nwant %q\ndamage %q", got, want, damage)
	}
	s.expect(security, "GET /v1/audit?cursor="+page.Cursor.String(), "", 200, `"records":[],"cursor":"`+page.Cursor.String())

	end := must(scan.Parse([]byte(want[1])))
	s.expect(security, "GET /v1/audit?id="+end.UniqueID(), "", 200, `{"records":[`+want[1]+`]`)
	s.expect(security, "GET /v1/audit?id="+end.ID+"-refuse", "", 404, "no record")
	for _, query := range []string{"cursor=x", "limit=0", "limit=1001", "id=", "id=a&limit=1", "after=1", "limit=1&limit=2"} {
		s.expect(security, "GET /v1/audit?"+query, "", 400, "parameter")
	}
	tb.Must(t, os.Chmod(tb.AuditFile, 0o600))
	s.expect(security, "GET /v1/audit", "", 503, "cannot be read")
}
