// Command tessera is the benchmark's peer: Tessera on POSIX storage, behind a handler that does a
// SCITT log's job. It verifies the COSE signature, deduplicates, appends, and answers with an
// inclusion proof under a signed checkpoint.
package main

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"math/big"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"time"

	"github.com/fxamacker/cbor/v2"
	"github.com/transparency-dev/tessera"
	"github.com/transparency-dev/tessera/storage/posix"
	antispam "github.com/transparency-dev/tessera/storage/posix/antispam"
	"golang.org/x/mod/sumdb/note"
)

const (
	// The shortest that Tessera's POSIX storage allows.
	checkpointInterval = 100 * time.Millisecond
	// So high that Tessera never turns the benchmark's clients away.
	noPushback = 1 << 24
)

var (
	dir       = flag.String("dir", "", "the folder for the log")
	issuers   = flag.String("issuers", "", "a JSON file of PEM public keys by issuer")
	batchSize = flag.Uint("batch-size", 4096, "entries at which a batch is written")
	batchAge  = flag.Duration("batch-age", time.Millisecond, "age at which a batch is written")
	poll      = flag.Duration("poll", time.Millisecond, "how often the awaiter reads the checkpoint")
)

type handler struct {
	keys     map[string]*ecdsa.PublicKey
	appender *tessera.Appender
	awaiter  *tessera.PublicationAwaiter
	prover   *prover
}

func main() {
	flag.Parse()
	// Spend memory, not time, on garbage collection.
	debug.SetGCPercent(400)
	ctx := context.Background()
	secret, _, err := note.GenerateKey(rand.Reader, "tessera.localhost")
	check(err)
	signer, err := note.NewSigner(secret)
	check(err)
	driver, err := posix.New(ctx, posix.Config{Path: *dir})
	check(err)
	seen, err := antispam.NewAntispam(ctx, filepath.Join(*dir, ".state", "antispam"), antispam.AntispamOpts{PushbackThreshold: noPushback})
	check(err)
	options := tessera.NewAppendOptions().
		WithCheckpointSigner(signer).
		WithCheckpointInterval(checkpointInterval).
		WithBatching(*batchSize, *batchAge).
		WithPushback(noPushback).
		WithAntispam(tessera.DefaultAntispamInMemorySize, seen)
	appender, _, reader, err := tessera.NewAppender(ctx, driver, options)
	check(err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(err)
	fmt.Printf("Listening on http://%s\n", listener.Addr())
	check(http.Serve(listener, &handler{
		keys:     readKeys(*issuers),
		appender: appender,
		awaiter:  tessera.NewPublicationAwaiter(ctx, reader.ReadCheckpoint, *poll),
		prover:   &prover{reader: reader},
	}))
}

// ServeHTTP answers with the CBOR array [index, [hashes], checkpoint].
func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	statement, err := io.ReadAll(http.MaxBytesReader(w, r.Body, 1<<20))
	if err == nil {
		err = h.verify(statement)
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	answer, err := h.register(r.Context(), statement)
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	w.Header().Set("Content-Type", "application/cbor")
	w.Header().Set("Content-Length", strconv.Itoa(len(answer)))
	w.WriteHeader(http.StatusCreated)
	_, _ = w.Write(answer)
}

func (h *handler) verify(statement []byte) error {
	var sign1 struct {
		_           struct{} `cbor:",toarray"`
		Protected   []byte
		Unprotected cbor.RawMessage
		Payload     []byte
		Signature   []byte
	}
	var header struct {
		Algorithm int `cbor:"1,keyasint"`
		Claims    struct {
			Issuer string `cbor:"1,keyasint"`
		} `cbor:"15,keyasint"`
	}
	if err := cbor.Unmarshal(statement, &sign1); err != nil {
		return err
	}
	if err := cbor.Unmarshal(sign1.Protected, &header); err != nil {
		return err
	}
	key := h.keys[header.Claims.Issuer]
	if key == nil || header.Algorithm != -7 || len(sign1.Signature) != 64 {
		return errors.New("not an ES256 statement of a known issuer")
	}
	signed, err := cbor.Marshal([]any{"Signature1", sign1.Protected, []byte{}, sign1.Payload})
	if err != nil {
		return err
	}
	digest := sha256.Sum256(signed)
	r, s := new(big.Int).SetBytes(sign1.Signature[:32]), new(big.Int).SetBytes(sign1.Signature[32:])
	if !ecdsa.Verify(key, digest[:], r, s) {
		return errors.New("the signature does not verify")
	}
	return nil
}

func (h *handler) register(ctx context.Context, statement []byte) ([]byte, error) {
	index, checkpoint, err := h.awaiter.Await(ctx, h.appender.Add(ctx, tessera.NewEntry(statement)))
	if err != nil {
		return nil, err
	}
	size, err := strconv.ParseUint(string(bytes.SplitN(checkpoint, []byte("\n"), 3)[1]), 10, 64)
	if err != nil {
		return nil, err
	}
	path, err := h.prover.inclusion(ctx, index.Index, size)
	if err != nil {
		return nil, err
	}
	return cbor.Marshal([]any{index.Index, path, string(checkpoint)})
}

func readKeys(path string) map[string]*ecdsa.PublicKey {
	file, err := os.ReadFile(path)
	check(err)
	var texts map[string]string
	check(json.Unmarshal(file, &texts))
	keys := map[string]*ecdsa.PublicKey{}
	for issuer, text := range texts {
		block, _ := pem.Decode([]byte(text))
		key, err := x509.ParsePKIXPublicKey(block.Bytes)
		check(err)
		keys[issuer] = key.(*ecdsa.PublicKey)
	}
	return keys
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
