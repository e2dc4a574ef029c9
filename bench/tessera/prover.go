package main

import (
	"context"
	"sync"

	"github.com/transparency-dev/merkle/proof"
	"github.com/transparency-dev/merkle/rfc6962"
	"github.com/transparency-dev/tessera"
	"github.com/transparency-dev/tessera/api"
	"github.com/transparency-dev/tessera/api/layout"
)

// A prover reads and hashes each tile once. Tessera's own client hashes up to a whole tile again
// for every proof, which would count against the peer though no server need do so.
type prover struct {
	reader tessera.LogReader
	tiles  sync.Map
}

type tileID struct {
	level, index uint64
	width        uint8
}

// The hashes of a tile's inner nodes, by height and position.
type subtree [][][]byte

func (p *prover) inclusion(ctx context.Context, index, size uint64) ([][]byte, error) {
	nodes, err := proof.Inclusion(index, size)
	if err != nil {
		return nil, err
	}
	hashes := make([][]byte, len(nodes.IDs))
	for i, node := range nodes.IDs {
		level, tile, height, position := layout.NodeCoordsToTileAddress(uint64(node.Level), node.Index)
		tree, err := p.tile(ctx, tileID{level, tile, layout.PartialTileSize(level, tile, size)})
		if err != nil {
			return nil, err
		}
		hashes[i] = tree[height][position]
	}
	return nodes.Rehash(hashes, rfc6962.DefaultHasher.HashChildren)
}

func (p *prover) tile(ctx context.Context, id tileID) (subtree, error) {
	load, found := p.tiles.Load(id)
	if !found {
		load, _ = p.tiles.LoadOrStore(id, sync.OnceValues(func() (subtree, error) { return p.read(ctx, id) }))
	}
	return load.(func() (subtree, error))()
}

func (p *prover) read(ctx context.Context, id tileID) (subtree, error) {
	raw, err := p.reader.ReadTile(ctx, id.level, id.index, id.width)
	if err != nil {
		return nil, err
	}
	var tile api.HashTile
	if err := tile.UnmarshalText(raw); err != nil {
		return nil, err
	}
	tree := subtree{tile.Nodes}
	for row := tile.Nodes; len(row) > 1; row = tree[len(tree)-1] {
		above := make([][]byte, len(row)/2)
		for i := range above {
			above[i] = rfc6962.DefaultHasher.HashChildren(row[2*i], row[2*i+1])
		}
		tree = append(tree, above)
	}
	return tree, nil
}
