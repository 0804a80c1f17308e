//go:build !(386 || amd64 || arm64 || loong64 || ppc64le)

package boot

import _ "embed"

// Here the runtime would take the signals over behind boot.c's back; the list
// above is that of runtime/cgo_sigaction.go. A missing file fails the build
// before any compiler runs, so its name is shown even where there is none for C.
//
//go:embed "imp cannot be built for this architecture, because Go's runtime bypasses libc's sigaction there and the link-time wrapper would not take effect"
var _ string
