package client

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"imp/internal/cli"
	"imp/internal/gateway/httpsig"
	"imp/internal/safetext"
)

// VerifySaved checks the HTTP message in the file at path, and prints what its
// signature says. An empty scheme means the message's own.
func VerifySaved(keyPath, scheme, path string) error {
	key, err := cli.Load(keyPath, cli.ReadText, httpsig.ParsePublicKey)
	if err != nil {
		return err
	}
	message, err := cli.Load(path, readMessageFile, httpsig.ParseMessage)
	if err != nil {
		return err
	}
	if scheme != "" {
		message.Scheme = scheme
	}
	signature, err := httpsig.Verify(message, key)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if !signature.Expires.IsZero() && time.Now().After(signature.Expires) {
		return fmt.Errorf("%s: the signature matches, but expired at %s", path, signature.Expires.Format(time.RFC3339))
	}
	if len(message.Body) > 0 && !slices.Contains(signature.Covered, "content-digest") {
		cli.Warn("the signature does not cover the body")
	}
	created := "unknown"
	if !signature.Created.IsZero() {
		created = signature.Created.Format(time.RFC3339)
	}
	_, err = fmt.Println(safetext.Line(fmt.Sprintf("verified: keyid=%s alg=%s created=%s covers=%s",
		signature.KeyID, signature.Algorithm, created, strings.Join(signature.Covered, ","))))
	return err
}
