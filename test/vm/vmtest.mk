# Tests in a virtual machine; see CONTRIBUTING.md. The Makefile includes this.

.PHONY: vmtest
vmtest: deps-vmtest
	@$(AS_ROOT) $(GO) run ./test/vm $(if $(PLATFORM),-platform '$(PLATFORM)') $(if $(FLUX_PREFIX),-flux '$(FLUX_PREFIX)') $(VMFLAGS)
