// Command interop lets Go's transparency libraries judge what Tallylog signs, and signs what
// Tallylog's witness must accept.
//
//	interop verify ORIGIN LOG-VKEY [WITNESS-VKEY...] < checkpoint
//	interop sign ed25519|ecdsa|ml-dsa-44 NAME < text
package main

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/transparency-dev/formats/log"
	formats "github.com/transparency-dev/formats/note"
	"golang.org/x/mod/sumdb/note"
)

func main() {
	result, err := run(os.Args[1:])
	if err == nil {
		err = json.NewEncoder(os.Stdout).Encode(result)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(args []string) (map[string]any, error) {
	input, err := io.ReadAll(os.Stdin)
	switch {
	case err != nil:
		return nil, err
	case len(args) >= 3 && args[0] == "verify":
		return verify(input, args[1], args[2], args[3:])
	case len(args) == 3 && args[0] == "sign":
		return sign(string(input), args[1], args[2])
	}
	return nil, errors.New("usage: verify ORIGIN LOG-VKEY [WITNESS-VKEY...] | sign KIND NAME")
}

// verify reports the checkpoint's tree and the name of each key whose signature verified.
func verify(signed []byte, origin, logKey string, witnessKeys []string) (map[string]any, error) {
	logVerifier, err := formats.NewVerifier(logKey)
	if err != nil {
		return nil, err
	}
	var witnesses []note.Verifier
	for _, key := range witnessKeys {
		witness, err := formats.NewVerifierForCosignatureV1(key)
		if err != nil {
			return nil, err
		}
		witnesses = append(witnesses, witness)
	}
	checkpoint, _, opened, err := log.ParseCheckpoint(signed, origin, logVerifier, witnesses...)
	if err != nil {
		return nil, err
	}
	var signers []string
	for _, signature := range opened.Sigs {
		signers = append(signers, signature.Name)
	}
	root := hex.EncodeToString(checkpoint.Hash)
	return map[string]any{"size": checkpoint.Size, "root": root, "signers": signers}, nil
}

// sign signs text with a new key, and reports the verifier key and the note.
func sign(text, kind, name string) (map[string]any, error) {
	newKey := newEd25519
	switch kind {
	case "ecdsa":
		newKey = newECDSA
	case "ml-dsa-44":
		newKey = newMLDSA
	}
	signer, key, err := newKey(name)
	if err != nil {
		return nil, err
	}
	signed, err := note.Sign(&note.Note{Text: text}, signer)
	return map[string]any{"key": key, "note": string(signed)}, err
}

func newEd25519(name string) (note.Signer, string, error) {
	secret, key, err := note.GenerateKey(rand.Reader, name)
	if err != nil {
		return nil, "", err
	}
	signer, err := note.NewSigner(secret)
	return signer, key, err
}

func newMLDSA(name string) (note.Signer, string, error) {
	secret, key, err := formats.GenerateMLDSAKey(name)
	if err != nil {
		return nil, "", err
	}
	signer, err := formats.NewSignerForCosignatureV1(secret)
	return signer, key, err
}

// The libraries verify ECDSA notes but do not sign them.
type ecdsaSigner struct {
	name string
	id   uint32
	key  *ecdsa.PrivateKey
}

func newECDSA(name string) (note.Signer, string, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, "", err
	}
	der, err := x509.MarshalPKIXPublicKey(&key.PublicKey)
	digest := sha256.Sum256(der)
	id := binary.BigEndian.Uint32(digest[:])
	typed := base64.StdEncoding.EncodeToString(append([]byte{2}, der...))
	return ecdsaSigner{name, id, key}, fmt.Sprintf("%s+%08x+%s", name, id, typed), err
}

func (s ecdsaSigner) Name() string    { return s.name }
func (s ecdsaSigner) KeyHash() uint32 { return s.id }

func (s ecdsaSigner) Sign(message []byte) ([]byte, error) {
	digest := sha256.Sum256(message)
	return ecdsa.SignASN1(rand.Reader, s.key, digest[:])
}
