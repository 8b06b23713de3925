version: "2"

linters:
  default: standard
  enable:
    - asasalint
    - bidichk
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - forbidigo
    - gocheckcompilerdirectives
    - gocognit
    - gocritic
    - intrange
    - makezero
    - misspell
    - modernize
    - nilnesserr
    - nolintlint
    - reassign
    - revive
    - rowserrcheck
    - sloglint
    - unconvert
    - usestdlibvars
    - usetesting

  settings:
    errcheck:
      exclude-functions:
        - (net/http.ResponseWriter).Write # the client has gone, and nobody is left to tell
        - (*math/rand/v2.ChaCha8).Read # never fails
    forbidigo: # only in flute and fec; see the exclusions
      forbid:
        - pattern: ^time\.(Now|Since|Until|Sleep|After|AfterFunc|Tick|NewTimer|NewTicker)$
          msg: the protocol core is given the time
    gocritic:
      disabled-checks: [appendAssign, ifElseChain, mapKey]
    modernize:
      disable: [slicesbackward]
    gocognit:
      min-complexity: 40
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: context-as-argument
          arguments: [{ allow-types-before: "*testing.T,testing.TB" }]
        - name: context-keys-type
        - name: dot-imports
        - name: error-naming
        - name: error-return
        - name: exported
          arguments: [disable-stuttering-check]
        - name: package-comments
        - name: receiver-naming
        - name: time-equal
        - name: var-naming
        - name: waitgroup-by-value

    # Each layer knows only those below it. Tests may wire layers together.
    depguard:
      rules:
        product:
          files: ["!$test", "!**/buckettest/**", "!**/databasetest/**"]
          deny:
            - { pkg: "C$", desc: the product is pure Go }
            - { pkg: example.com/flutecast/internal/testenv, desc: it is for tests }
        benchmarks:
          files: ["!$test", "!${config-path}/cmd/**", "!${config-path}/benchmarks/**"]
          deny:
            - { pkg: example.com/flutecast/benchmarks, desc: only the command uses the benchmarks }
            - { pkg: example.com/flutecast/internal/lan, desc: it is for tests and benchmarks }
        mcdata:
          files: ["${config-path}/mcdata/**", "!$test"]
          deny:
            - &bmsc { pkg: example.com/flutecast/bmsc, desc: only the program embeds a BM-SC }
        bmsc:
          files: ["${config-path}/bmsc/**", "!$test"]
          deny:
            - &mcdata { pkg: example.com/flutecast/mcdata, desc: MCData is a layer above }
        ends:
          files: ["${config-path}/sender/**", "${config-path}/receiver/**", "!$test"]
          deny:
            - *mcdata
            - *bmsc
            - &xmb { pkg: example.com/flutecast/xmb, desc: only the BM-SC and its clients speak xMB }
            - &ingest { pkg: example.com/flutecast/ingest, desc: only the servers take files in }
            - &sql { pkg: database/sql, desc: only the servers keep a database }
            - &database { pkg: example.com/flutecast/internal/database, desc: only the servers keep a database }
        sender:
          files: ["${config-path}/sender/**", "!$test"]
          deny:
            - &receiver { pkg: example.com/flutecast/receiver, desc: the receiver is not below this package }
        receiver:
          files: ["${config-path}/receiver/**", "!$test"]
          deny:
            - &sender { pkg: example.com/flutecast/sender, desc: the sender is not below this package }
        xmb:
          files: ["${config-path}/xmb/**", "!$test"]
          deny:
            - *mcdata
            - *bmsc
            - *sql
            - *database
            - *sender
            - *receiver
            - &flute { pkg: example.com/flutecast/flute, desc: this package knows nothing of FLUTE }
        ingest:
          files: ["${config-path}/ingest/**", "!$test"]
          deny: [*mcdata, *bmsc, *xmb, *flute, *sender, *receiver]
        core:
          files: ["${config-path}/flute/**", "${config-path}/fec/**", "!$test"]
          deny:
            - *mcdata
            - *bmsc
            - *xmb
            - *ingest
            - *sql
            - *database
            - *sender
            - *receiver
            - { pkg: "os$", desc: the protocol core has no files }
            - { pkg: example.com/flutecast/internal/mcast, desc: the protocol core has no sockets }
            - { pkg: "net$", desc: the protocol core has no sockets }
            - { pkg: net/http, desc: the protocol core has no sockets }
        fec:
          files: ["${config-path}/fec/**", "!$test"]
          deny: [*flute]
        ground:
          files: ["${config-path}/internal/**"]
          list-mode: lax
          allow: [example.com/flutecast/internal/]
          deny:
            - { pkg: example.com/flutecast/, desc: the ground floor imports no public package }

  exclusions:
    generated: strict
    rules:
      - { linters: [forbidigo], path-except: ^(flute|fec)/ }
      - { linters: [forbidigo], path: _test\.go$ }
    presets:
      - std-error-handling # Close, Flush, Remove and printing

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

run:
  timeout: 10m
